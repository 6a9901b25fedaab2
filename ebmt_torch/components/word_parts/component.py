"""The component `word_parts`: features of a target word that follow from its letters.

Most word forms of a small corpus are seen only once, but their parts are seen often. A source word
is cut down to its *stem*, its first five letters. A target word is cut into *pieces*: its runs of
three letters, or its characters in a script like Chinese. IBM Model 1 learns p(piece | stem), and a
word is rewarded for the *lift* of its pieces: how much likelier the input's stems make them.

So "walking" has the stem "walki", and "marche" has the pieces "_ma", "mar", "arc", "rch", "che" and
"he_", where _ is the edge. If the corpus translates "walking" as "marche", the form "marchons" is
rewarded for it too, as the two share four pieces. The search gets these features for each word that
it may write.
"""

# A key is a hash of a string, and a `KeyIndex` maps keys to row numbers, or to -1. A `Ragged` is a
# flat tensor of `values` that is cut into rows; `owner` is each value's row. `take(a, i)` is
# `a[i]`, and `pack` makes one key of two ids. `tally(keys, weights, queries)` sums the weights of
# the keys that equal each query.

import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.component import Component
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.components.word_parts.lexicon import PieceLexicon
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, lookup
from ebmt_torch.ops.votes import tally
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import feature_keys, text_key
from ebmt_torch.text.language import Language
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.vocabulary import SPECIALS

_STEM_LETTERS = 5
_PIECE_LETTERS = 3
# The share of plain p(piece) in a piece's probability. It bounds the cost of a piece with no cause.
_UNIGRAM_WEIGHT = 0.3
# The usual log lift of a right word's piece. It is subtracted, or longer outputs would be favoured.
_USUAL_LIFT = 1.5


@lru_cache(maxsize=1 << 16)
def _stem_key(word: str) -> int:
    """Give a hash of the word's stem, without accents, since those come and go with the endings.

    >>> _stem_key("acción") == _stem_key("acciones")
    True
    """
    letters = unicodedata.normalize("NFD", word)
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return text_key(unicodedata.normalize("NFC", bare)[:_STEM_LETTERS])


def _pieces_of(word: str, language: Language) -> list[str]:
    """Cut a word into pieces: "tea" into " te", "tea" and "ea ", and 咖啡 into 咖 and 啡."""
    if word != CONTINUATION:
        word = word.removeprefix(CONTINUATION)  # the mark of a token that continues a word
    if language.orthography.wide:
        return list(word)
    edged = f" {word} "
    starts = range(len(edged) - _PIECE_LETTERS + 1)
    return [edged[start : start + _PIECE_LETTERS] for start in starts]


def _at_least_once(expected_count: Tensor) -> Tensor:
    """Give the probability of one occurrence or more, by Poisson: 1 - exp(-expected_count)."""
    return -(-expected_count).expm1()


@register("word_parts")
class WordParts(Component):
    """Rewards a target word for the pieces that the stems of the source make likely."""

    thread_safe = inference_safe = runs_own_stages = True
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    weights: Mapping[str, float] = {
        "pieces": 0.0,  # the pieces of a word
        "piece_lift": 0.25,  # the logarithm of their lift
        "expected_pieces": 0.0,  # the chance that a translation has each, given the stems
        "common_pieces": 0.0,  # that chance, given only the source's length
    }

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        self.stems = KeyIndex()
        self.pieces = KeyIndex()
        self.spellings = RaggedTable()  # by target word: its pieces
        self.lexicon = PieceLexicon()
        self.pieces_per_target_word: Tensor = nn.Buffer(torch.ones(()))
        self.pieces_per_source_word: Tensor = nn.Buffer(torch.ones(()))

    def _piece_keys(self, language: Language, start: int) -> Ragged:
        """Give the hashes of the pieces of each word from this id on."""
        rows = []
        for number, word in enumerate(language.vocabulary.words[start:], start):
            is_special = number < len(SPECIALS)  # such as <number>, which is one piece
            rows.append([word] if is_special else _pieces_of(word, language))
        return feature_keys(rows, language.stems.device)

    def _stem_keys(self, words: Sequence[str]) -> Tensor:
        keys = [_stem_key(word) for word in words]
        return self.spellings.offsets.new_tensor(keys, dtype=torch.long)

    def fit(self, training: TrainingSet) -> None:
        foundation = training.foundation
        sample = training.sample

        def fit() -> None:
            # Number the distinct stems and pieces.
            stem_keys = self._stem_keys(foundation.source_language.vocabulary.words)
            distinct, stem_of_word = stem_keys.unique(return_inverse=True)
            self.stems.store(distinct)
            piece_keys = self._piece_keys(foundation.target_language, 0)
            distinct, numbers = piece_keys.values.unique(return_inverse=True)
            self.pieces.store(distinct)
            self.spellings.store(piece_keys.with_values(numbers))

            sources = sample.source_ids
            targets = sample.target_ids
            pieces = targets.substitute(self.spellings.rows)
            stems = sources.with_values(take(stem_of_word, sources.values))
            self.lexicon.fit(stems, pieces, len(self.stems), len(self.pieces))
            self.pieces_per_target_word.fill_(len(pieces.values) / len(targets.values))
            self.pieces_per_source_word.fill_(len(pieces.values) / len(sources.values))

        training.stages.run("word parts", self, fit, training.bitext, training.sample_size)

    def update(self, foundation: Foundation) -> None:
        """Spell the words that were added since training, in those pieces that the corpus has."""
        if len(self.spellings) < len(foundation.target_language.vocabulary):
            keys = self._piece_keys(foundation.target_language, len(self.spellings))
            numbers = self.pieces.find(keys.values)
            new = keys.with_values(numbers).filter(numbers >= 0)
            self.spellings.store(Ragged.cat([self.spellings.rows, new]))

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        source_words: list[str] = []
        for source in batch.sentences:
            source_words += source.words
        stems = self.stems.find(self._stem_keys(source_words))  # one for each token of `batch.ids`
        # p(piece | stem) is the stem's entry for it, if any, plus a share of p(piece).
        token, entry_piece, entry_prob = self.lexicon.entries(stems)
        entry_keys = pack(take(batch.ids.owner, token), entry_piece)
        unigram_shares = lookup(self.lexicon.unigram_shares, stems, 1.0)
        unigram_shares = segment_sum(unigram_shares, batch.ids.owner, len(batch))  # by input

        # From here on, a vector has a value for each piece of each word.
        pieces = self.spellings[word]
        piece_sentence = take(sentence, pieces.owner)
        unigrams = take(self.lexicon.unigrams, pieces.values)
        from_entries = tally(entry_keys, entry_prob, pack(piece_sentence, pieces.values))
        # These two are sums over the words of the input.
        given_source = from_entries + unigrams * take(unigram_shares, piece_sentence)
        by_chance = unigrams * take(batch.ids.lengths, piece_sentence)
        lift = (1 - _UNIGRAM_WEIGHT) * given_source / by_chance + _UNIGRAM_WEIGHT
        by_piece = {
            "pieces": torch.ones_like(lift),
            "piece_lift": lift.log() - _USUAL_LIFT,
            "expected_pieces": _at_least_once(given_source * self.pieces_per_source_word),
            "common_pieces": _at_least_once(by_chance * self.pieces_per_source_word),
        }
        return {
            name: segment_sum(values, pieces.owner, len(word)) / self.pieces_per_target_word
            for name, values in by_piece.items()
        }
