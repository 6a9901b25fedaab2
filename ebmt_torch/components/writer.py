"""What a translator has learned about writing, beyond each language's own spelling.

The models work on words in lower case. A word's *shape* (word, Word, WORD or iPhone) is chosen
afterwards from its neighbours, and from the shape of the source token that it comes from. So "Open
FILE" may give "Ouvrir FICHIER", though the search only wrote "ouvrir fichier".

The writer also keeps the corpus's *habits*, such as writing 2.5 as 2,5, and the *entries* of
software message catalogues, which are pairs with a context or with plural forms.

A token's *surface* is how it was written. A *literal* is a number, a URL or the like, which is
copied. The `Lexicon` gives two words' log probabilities of translating each other. W counts target
words. A `Ragged` is a flat tensor of `values` that is cut into rows; `owner` is each value's row,
`rank` its position there, and `offsets` says where the rows start. `take(a, i)` is `a[i]`, and
`lookup` is that with a default for an index such as -1.
"""

from collections.abc import Sequence
from dataclasses import asdict, fields
from itertools import chain

import torch
from torch import Tensor, nn

from ebmt_torch.catalogues.messages.entries import Entries, Entry
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.case import FIRST, UNLINKED, CaseContext, CaseModel
from ebmt_torch.ops.ragged import Ragged, positions, sample_rows, take
from ebmt_torch.ops.tables import json_tensor, lookup, tensor_json
from ebmt_torch.text.bitext import Bitext, TextConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.sentence import SENTENCE_ENDS, Sentence
from ebmt_torch.text.vocabulary import NULL, UNK, is_literal
from ebmt_torch.text.writing.case import UPPER, case_of
from ebmt_torch.text.writing.habits import Habits

_LEAST_LINK = -7.0  # a word has no source if its best link scores below this
_DISTANCE_COST = 4.0  # of a link that spans the whole sentence
_SHORTEST_SHOUT = 3  # letters; a shorter word in capitals is an abbreviation
_PAIRS_FOR_HABITS = 50_000  # enough to see how the corpus writes numbers


def _case_context(source: Ragged, shapes: Tensor, words: Ragged, token: Tensor) -> CaseContext:
    """The target `words`, each with its source word and a cue: how that word is written.

    `shapes` has a value for each source token. `token` is each word's index into those, or -1.
    """
    # A capital says less at the start of a sentence, so shapes there are cues of their own.
    source_cues = shapes + FIRST * (source.rank == 0)
    cues = lookup(source_cues, token, UNLINKED)
    source_words = lookup(source.values, token, NULL)
    return CaseContext(words, source_words, cues)


def _likeliest_tokens(lexicon: Lexicon, source: Ragged, sentence: Tensor, words: Ragged) -> Tensor:
    """[W]: the index into the source's values of the token that each word comes from, or -1.

    Row c of `words` translates row `sentence[c]` of `source`. Only the lexicon and the positions
    are used, which takes a tenth of the aligner's operators.
    """
    row = take(sentence, words.owner)  # [W]
    source_lengths = take(source.lengths, row)[:, None]
    columns = positions(source.width, row)
    forward, backward = lexicon.against_sources(source.padded(), row, words.values).unbind(2)
    scores = forward + backward  # [W, S]
    scores = scores.masked_fill(columns >= source_lengths, -99)
    # Places are from 0 to 1, as shares of the way through a sentence.
    target_place = (words.rank / take(words.lengths, words.owner))[:, None]
    distances = (columns / source_lengths - target_place).abs()
    best_score, best_column = (scores - _DISTANCE_COST * distances).max(1)
    token = take(source.offsets, row).add(best_column)
    return token.masked_fill(best_score < _LEAST_LINK, -1)


def _shouted(sentence: Sentence, language: Language) -> list[bool]:
    """Which tokens are in capitals by choice, unlike URL or OK."""
    usual_forms = language.orthography.forms
    known_words = language.vocabulary.ids
    return [
        case_of(surface) == UPPER
        and len(word) >= _SHORTEST_SHOUT
        and word in known_words
        and word not in KINDS
        and usual_forms.get(word) != surface
        for word, surface in zip(sentence.words, sentence.surfaces, strict=True)
    ]


def _is_all_capitals(sentence: Sentence) -> bool:
    """Whether all its letters are capitals, apart from those of literals such as URLs."""
    pairs = zip(sentence.words, sentence.surfaces, strict=True)
    return "".join(surface for word, surface in pairs if word not in KINDS).isupper()


def _has_no_case_to_learn(words: Ragged, language: Language) -> Tensor:
    """[W]: whether each token starts a sentence, is no word, or is a literal."""
    end_marks = words.values.new_tensor(language.vocabulary.encode(list(SENTENCE_ENDS)))
    is_word = take(language.is_word, words.values)
    # `roll(1)` gives each token the value of the one before it.
    follows_end = torch.isin(words.values.roll(1), end_marks[end_marks != UNK])
    starts_sentence = (words.rank == 0) | follows_end
    starts_sentence |= starts_sentence.roll(1) & ~is_word.roll(1)  # after a quote or a dash
    return starts_sentence | ~is_word | is_literal(words.values)


class Writer(nn.Module):
    """Chooses the case of words and the form of numbers, and keeps the entries of catalogues."""

    def __init__(self) -> None:
        super().__init__()
        self.cases = CaseModel()
        self.habits = Habits()
        self.entries = Entries()
        # How many pairs of the corpus served as a dev set, and were added back after tuning.
        self.held_out = 0

    def fit_cases(self, bitext: Bitext, corpus: AlignedCorpus, most_words: int) -> None:
        """Learn the shapes of target words, from a sample of `most_words` source words."""
        rows = sample_rows(corpus.source, most_words)
        pairs = corpus[rows]
        language = bitext.target_language
        words = pairs.target
        origins = pairs.origins  # each word's position in its source, or -1
        token = (take(pairs.source.offsets, words.owner) + origins).masked_fill(origins < 0, -1)
        is_skipped = _has_no_case_to_learn(words, language)
        target_shapes = bitext.target_cases[rows].values.masked_fill(is_skipped, -1)
        context = _case_context(pairs.source, bitext.source_cases[rows].values, words, token)
        self.cases.fit(context, target_shapes, len(language.vocabulary))

    def fit_habits(self, corpus: Pairs, text: TextConfig) -> None:
        """Learn how the corpus writes numbers, and keep its catalogues' entries."""
        stride = len(corpus) // _PAIRS_FOR_HABITS + 1
        sample = corpus.select(slice(None, None, stride))
        pairs = zip(sample.sources, sample.targets, strict=True)
        self.habits = Habits.learn(pairs, text.source.tag, text.target.tag)
        self.entries.add(corpus.entries)

    def chosen_cases(
        self,
        sentences: Sequence[Sentence],
        sentence: Tensor,
        words: Ragged,
        language: Language,
        lexicon: Lexicon,
    ) -> list[list[int]]:
        """The shape of each word of some translations, or -1 for its usual one.

        Row c of `words` translates `sentences[sentence[c]]`. `language` is that of the sources.
        """
        source = language.encode(sentences)
        surfaces = chain.from_iterable(x.surfaces for x in sentences)
        shapes = source.values.new_tensor([case_of(surface) for surface in surfaces])
        token = _likeliest_tokens(lexicon, source, sentence, words)
        chosen = self.cases(_case_context(source, shapes, words, token))

        # A word is put in capitals if its source token is shouted, or the whole sentence is.
        shouted_rows = [_shouted(x, language) for x in sentences]
        shouted_tokens = list(chain.from_iterable(shouted_rows))
        if any(shouted_tokens):
            shouted_sentences = []
            for row, source_sentence in zip(shouted_rows, sentences, strict=True):
                shouted_sentences.append(any(row) and _is_all_capitals(source_sentence))
            is_shouted = lookup(shapes.new_tensor(shouted_tokens), token, 0)
            is_shouted |= take(shapes.new_tensor(shouted_sentences), take(sentence, words.owner))
            chosen = chosen.masked_fill(is_shouted > 0, UPPER)
        return words.with_values(chosen).tolist()

    def get_extra_state(self) -> Tensor:
        """All that is not a tensor, as JSON. An entry is saved as the list of its fields."""
        field_names = [field.name for field in fields(Entry)]
        entries = []
        for entry in chain.from_iterable(self.entries.stored.values()):
            entries.append([getattr(entry, name) for name in field_names])
        state: dict[str, object] = {
            "habits": asdict(self.habits),
            "entries": entries,
            "markers": self.entries.markers,
        }
        if self.held_out:
            state["held_out"] = self.held_out
        return json_tensor(state)

    def set_extra_state(self, saved: Tensor) -> None:
        state = tensor_json(saved)
        self.habits = Habits(**state["habits"])
        self.entries = Entries(markers=state["markers"])
        self.held_out = state.get("held_out", 0)
        self.entries.keep(Entry(*values) for values in state["entries"])
