"""Features of a target word that follow from its letters, and so hold for forms that are rare."""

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
_UNIGRAM_WEIGHT = 0.3  # in a piece's probability, so that one without a cause has a bounded cost
_USUAL_LIFT = 1.5  # of a right word's piece; taking it off leaves the length of the output alone


@lru_cache(maxsize=1 << 16)
def _stem_key(word: str) -> int:
    """Accents come and go with the endings, as in `acción` and `acciones`."""
    letters = unicodedata.normalize("NFD", word)
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return text_key(unicodedata.normalize("NFC", bare)[:_STEM_LETTERS])


def _pieces_of(word: str, language: Language) -> list[str]:
    """Its characters in a script like Chinese; otherwise its runs of three, with its two edges."""
    word = word.removeprefix(CONTINUATION) or word
    if language.orthography.wide:
        return list(word)
    edged = f" {word} "
    return [edged[at : at + _PIECE_LETTERS] for at in range(len(edged) - _PIECE_LETTERS + 1)]


@register("word_parts")
class WordParts(Component):
    """Rewards a target word for the pieces that the stems of the source make likely."""

    thread_safe = inference_safe = runs_own_stages = True
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    weights: Mapping[str, float] = {
        "pieces": 0.0,
        "piece_lift": 0.25,
        "expected_pieces": 0.0,
        "common_pieces": 0.0,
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
        """Of the words from this id on. A literal is one piece."""
        words = enumerate(language.vocabulary.words[start:], start)
        rows = [[x] if n < len(SPECIALS) else _pieces_of(x, language) for n, x in words]
        return feature_keys(rows, language.stems.device)

    def _stem_keys(self, words: Sequence[str]) -> Tensor:
        return self.spellings.offsets.new_tensor(list(map(_stem_key, words)), dtype=torch.long)

    def fit(self, training: TrainingSet) -> None:
        foundation = training.foundation
        sample = training.sample

        def fit() -> None:
            stem_keys = self._stem_keys(foundation.source_language.vocabulary.words)
            distinct, stem_of = stem_keys.unique(return_inverse=True)
            self.stems.store(distinct)
            piece_keys = self._piece_keys(foundation.target_language, 0)
            distinct, numbers = piece_keys.values.unique(return_inverse=True)
            self.pieces.store(distinct)
            self.spellings.store(piece_keys.with_values(numbers))

            sources = sample.source_ids
            targets = sample.target_ids
            pieces = targets.substitute(self.spellings.rows)
            stems = sources.with_values(take(stem_of, sources.values))
            self.lexicon.fit(stems, pieces, len(self.stems), len(self.pieces))
            self.pieces_per_target_word.fill_(len(pieces.values) / len(targets.values))
            self.pieces_per_source_word.fill_(len(pieces.values) / len(sources.values))

        training.stages.run("word parts", self, fit, training.bitext, training.sample_size)

    def update(self, foundation: Foundation) -> None:
        """A later word keeps those of its pieces that the corpus has."""
        if len(self.spellings) < len(foundation.target_language.vocabulary):
            keys = self._piece_keys(foundation.target_language, len(self.spellings))
            numbers = self.pieces.find(keys.values)
            new = keys.with_values(numbers).filter(numbers >= 0)
            self.spellings.store(Ragged.cat([self.spellings.rows, new]))

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        words = [word for each in batch.sentences for word in each.words]
        stems = self.stems.find(self._stem_keys(words))  # one for each token of `batch.ids`
        token, piece, prob = self.lexicon.entries(stems)
        shares = lookup(self.lexicon.unigram_shares, stems, 1.0)
        shares = segment_sum(shares, batch.ids.owner, len(batch))

        # From here on, a vector has a value for each piece of each word.
        spelled = self.spellings[word]
        owner = take(sentence, spelled.owner)
        unigrams = take(self.lexicon.unigrams, spelled.values)
        caused = tally(pack(take(batch.ids.owner, token), piece), prob, pack(owner, spelled.values))
        given_source = caused + unigrams * take(shares, owner)  # both sum over the source's words
        by_chance = unigrams * take(batch.ids.lengths, owner)
        lift = (1 - _UNIGRAM_WEIGHT) * given_source / by_chance + _UNIGRAM_WEIGHT
        columns = {
            "pieces": torch.ones_like(lift),
            "piece_lift": lift.log() - _USUAL_LIFT,
            # The probability that a translation has the piece at least once.
            "expected_pieces": -(-given_source * self.pieces_per_source_word).expm1(),
            "common_pieces": -(-by_chance * self.pieces_per_source_word).expm1(),
        }
        return {
            name: segment_sum(values, spelled.owner, len(word)) / self.pieces_per_target_word
            for name, values in columns.items()
        }
