"""What a translator has learned about writing, beyond each language's own spelling."""

from collections.abc import Sequence
from dataclasses import asdict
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

_LEAST_LINK = -7.0  # the sum of two log probabilities, below which a word has no source
_DISTANCE_COST = 4.0  # of a link that spans the whole sentence
_SHORTEST_SHOUT = 3  # letters; a shorter word in capitals is an abbreviation
_PAIRS_FOR_HABITS = 50_000  # enough to see how the memory writes numbers


def _cued(source: Ragged, shapes: Tensor, words: Ragged, token: Tensor) -> CaseContext:
    """`token` is each word's index into the source's values, or -1."""
    cues = lookup(shapes + FIRST * (source.rank == 0), token, UNLINKED)
    return CaseContext(words, lookup(source.values, token, NULL), cues)


def _likeliest_tokens(lexicon: Lexicon, source: Ragged, sentence: Tensor, words: Ragged) -> Tensor:
    """By the lexicon alone, which takes a tenth of the aligner's operators."""
    row = take(sentence, words.owner)
    lengths = take(source.lengths, row)[:, None]
    theirs = take(source.padded(), row)
    columns = positions(theirs.shape[1], theirs)
    place = (words.rank / take(words.lengths, words.owner))[:, None]
    scores = lexicon(theirs, words.values[:, None]).sum(2).masked_fill(columns >= lengths, -99)
    best, column = (scores - _DISTANCE_COST * (columns / lengths - place).abs()).max(1)
    return take(source.offsets, row).add(column).masked_fill(best < _LEAST_LINK, -1)


def _shouted(sentence: Sentence, language: Language) -> list[bool]:
    """Which tokens are in capitals by choice, unlike URL or OK."""
    forms = language.orthography.forms
    known = language.vocabulary.ids
    return [
        case_of(surface) == UPPER
        and len(word) >= _SHORTEST_SHOUT
        and word in known
        and word not in KINDS
        and forms.get(word) != surface
        for word, surface in zip(sentence.words, sentence.surfaces, strict=True)
    ]


def _is_all_capitals(sentence: Sentence) -> bool:
    pairs = zip(sentence.words, sentence.surfaces, strict=True)
    return "".join(surface for word, surface in pairs if word not in KINDS).isupper()


class Writer(nn.Module):
    """Chooses the case of words and the form of numbers, and keeps the entries of catalogues."""

    def __init__(self) -> None:
        super().__init__()
        self.cases = CaseModel()
        self.habits = Habits()
        self.entries = Entries()
        self.held_out = 0  # how many of the first added pairs were the corpus's own, back from dev

    def fit_cases(self, bitext: Bitext, corpus: AlignedCorpus, most_words: int) -> None:
        rows = sample_rows(corpus.source, most_words)
        pairs = corpus[rows]
        target = bitext.target_language
        words = pairs.target
        origins = pairs.origins
        token = (take(pairs.source.offsets, words.owner) + origins).masked_fill(origins < 0, -1)
        ends = words.values.new_tensor(target.vocabulary.encode(list(SENTENCE_ENDS)))
        is_word = take(target.is_word, words.values)
        opens = (words.rank == 0) | torch.isin(words.values.roll(1), ends[ends != UNK])
        opens |= opens.roll(1) & ~is_word.roll(1)  # after a quotation mark or a dash
        says_nothing = opens | ~is_word | is_literal(words.values)
        shapes = bitext.target_cases[rows].values.masked_fill(says_nothing, -1)
        text = _cued(pairs.source, bitext.source_cases[rows].values, words, token)
        self.cases.fit(text, shapes, len(target.vocabulary))

    def fit_habits(self, corpus: Pairs, text: TextConfig) -> None:
        sample = corpus.select(slice(None, None, len(corpus) // _PAIRS_FOR_HABITS + 1))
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
        """The shape of each word of some translations, or -1. `language` is the source's."""
        source = language.encode(sentences)
        shapes = source.values.new_tensor([case_of(x) for each in sentences for x in each.surfaces])
        token = _likeliest_tokens(lexicon, source, sentence, words)
        chosen = self.cases(_cued(source, shapes, words, token))
        shouted = [_shouted(each, language) for each in sentences]
        if any(map(any, shouted)):
            whole = [
                any(x) and _is_all_capitals(y) for x, y in zip(shouted, sentences, strict=True)
            ]
            is_loud = lookup(shapes.new_tensor(list(chain.from_iterable(shouted))), token, 0)
            is_loud |= take(shapes.new_tensor(whole), take(sentence, words.owner))
            chosen = chosen.masked_fill(is_loud > 0, UPPER)
        return words.with_values(chosen).tolist()

    def get_extra_state(self) -> Tensor:
        entries = [list(vars(x).values()) for each in self.entries.stored.values() for x in each]
        state = {"habits": asdict(self.habits), "entries": entries, "markers": self.entries.markers}
        return json_tensor(state | ({"held_out": self.held_out} if self.held_out else {}))

    def set_extra_state(self, saved: Tensor) -> None:
        state = tensor_json(saved)
        self.habits = Habits(**state["habits"])
        self.entries = Entries(markers=state["markers"])
        self.held_out = state.get("held_out", 0)
        self.entries.keep(Entry(*each) for each in state["entries"])
