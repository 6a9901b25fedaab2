"""Hints for a prompt: how stored pairs translate the words of an input that its examples lack.

An input's *examples* are the similar stored pairs that the prompt already shows. A hint is read off
the word alignments (*links*) of other stored pairs. So it is always something that a translator
wrote, and `OwnPairs` can keep a training pair out of its own hints.

Take the input "open the file", with the example "open the door". There are three steps:

- `_uncovered` chooses the spans that need a hint, here "file". A span is a word that is not too
  common, or runs between two *collocates*, which are words that tend to occur together.
- A search finds *witnesses*, stored pairs that may have the span's words.
- Their translations of the span are counted. If 8 link it to "fichier", 3 to "dossier" and 1 to
  "lime", the hint is "fichier / dossier", as the last is too rare.

A `Ragged` holds rows of word ids end to end in `values`. A word's `owner` is its row, and its
`rank` its position there. An `AlignedCorpus` has such rows for the `source`, the `target` and the
`links`, and `unpack` gives a link's two positions. `Neighbours` are a search's results, each a
query (`sentence`) with a stored `example`. `take(values, index)` is `values[index]`.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.neural.backbone.messages import Pair
from ebmt_torch.neural.evidence.examples import Examples, OwnPairs, stored_texts
from ebmt_torch.ops.hashing import hash_rows, unpack
from ebmt_torch.ops.ragged import Ragged, take, where_true
from ebmt_torch.ops.tables import lookup
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import SPECIALS

# A word in more sentences than both of these is a function word, whose links say little.
_COMMON_SHARE = 0.03
_COMMON_COUNT = 200
_FARTHEST = 3  # words from one collocate to the other
_LEAST_STRENGTH = 0.005  # of a collocation
_WITNESSES = 20  # stored sentences that are asked about each span
_MOST_TRANSLATIONS = 3  # of one span
_LEAST_SHARE = 0.25  # a translation needs this share of the commonest one's count
_LONGER_BY = 3  # a translation that outgrows its span by more words is taken for a wrong link


class _Span(NamedTuple):
    """Words of one input."""

    row: int
    start: int
    end: int


class _Collocation(NamedTuple):
    """Two collocates of an input: the first is at `start`, and the second just before `end`."""

    strength: float
    start: int
    end: int


def _collocations(inputs: Ragged, model: CollocationModel) -> list[list[tuple[int, int]]]:
    """For each input, the start and end of each pair of near collocates; the strongest first."""
    by_input: list[list[_Collocation]] = [[] for _ in range(len(inputs))]
    for distance in range(1, _FARTHEST + 1):
        # The words that have another this far on, in the same input.
        first = where_true(inputs.rank + distance < take(inputs.lengths, inputs.owner))
        strength = model.strength(take(inputs.values, first), take(inputs.values, first + distance))
        strong = where_true(strength >= _LEAST_STRENGTH)
        first = take(first, strong)
        rows = take(inputs.owner, first).tolist()
        starts = take(inputs.rank, first).tolist()
        strengths = take(strength, strong).tolist()
        for row, start, value in zip(rows, starts, strengths, strict=True):
            by_input[row].append(_Collocation(value, start, start + distance + 1))
    spans = []
    for collocations in by_input:
        collocations.sort(key=lambda x: (-x.strength, x.start, x.end))
        spans.append([(x.start, x.end) for x in collocations])
    return spans


def _has(words: list[int], phrase: list[int]) -> bool:
    """Whether the phrase stands anywhere among the words."""
    for start, word in enumerate(words):
        if word == phrase[0] and words[start : start + len(phrase)] == phrase:
            return True
    return False


def _has_letters(text: str) -> bool:
    return any(character.isalpha() for character in text)


def _uncovered(
    sentences: Sequence[Sentence], examples: Examples, collocations: CollocationModel | None
) -> list[_Span]:
    """The spans of rare words that no example of their input has.

    Collocations come first, and do not overlap each other. Then come single words, each once.
    """
    inputs = examples.inputs
    index = examples.foundation.examples
    example_sources = index.source[examples.pairs.example].tolist()
    most_sentences = max(_COMMON_SHARE * len(index), _COMMON_COUNT)
    rare_words = inputs.with_values(index.sentences_with(inputs.values) <= most_sentences)
    collocated: list[list[tuple[int, int]]] = [[] for _ in range(len(inputs))]
    if collocations is not None:
        collocated = _collocations(inputs, collocations)

    spans = []
    rows = zip(inputs.tolist(), rare_words.tolist(), examples.of_each_input(), strict=True)
    for row, (ids, is_rare, example_places) in enumerate(rows):
        is_known_word = [
            number >= len(SPECIALS) and _has_letters(word)
            for number, word in zip(ids, sentences[row].words, strict=True)
        ]
        single_words = [(place, place + 1) for place in range(len(ids))]
        covered = [example_sources[place] for place in example_places]  # these need no hint
        taken_places = set[int]()
        for start, end in collocated[row] + single_words:
            is_single = end - start == 1
            if not is_single and not taken_places.isdisjoint(range(start, end)):
                continue
            if not (all(is_known_word[start:end]) and is_rare[start] and is_rare[end - 1]):
                continue
            phrase = ids[start:end]
            if any(_has(words, phrase) for words in covered):
                continue
            spans.append(_Span(row, start, end))
            taken_places.update(range(start, end))
            if is_single:
                covered.append(phrase)
    return spans


def _first_places(phrases: Ragged, source: Ragged) -> Tensor:
    """Where each phrase first stands in its row of `source`; beyond the row, if it is not there."""
    wanted = phrases.padded(-1)[source.owner]  # [tokens, longest phrase]
    phrase_end = source.rank + take(phrases.lengths, source.owner)
    starts_here = phrase_end <= take(source.lengths, source.owner)
    token = take(source.offsets, source.owner) + source.rank
    for step, words in enumerate(wanted.unbind(1)):
        is_padding = words < 0
        starts_here &= is_padding | (words == lookup(source.values, token + step, -1))
    place = torch.full_like(phrases.lengths, source.width)
    return place.scatter_reduce_(0, source.owner[starts_here], source.rank[starts_here], "amin")


def _translations(phrases: Ragged, stored: AlignedCorpus) -> tuple[Tensor, Tensor]:
    """Where each phrase's translation starts and ends, in its row of `stored`; or an empty span.

    It runs from the first to the last target word that is linked to the phrase.
    """
    place = _first_places(phrases, stored.source)
    pair = stored.links.owner
    source_word, target_word = unpack(stored.links.values)
    is_inside = source_word >= take(place, pair)
    is_inside &= source_word < take(place + phrases.lengths, pair)
    pair = pair[is_inside]
    linked = target_word[is_inside]
    start = torch.zeros_like(place).scatter_reduce_(0, pair, linked, "amin", include_self=False)
    end = torch.zeros_like(place).scatter_reduce_(0, pair, linked + 1, "amax")
    is_too_long = end - start > phrases.lengths + _LONGER_BY
    return start, torch.where(is_too_long, start, end)


def _commonest(witnesses: list[int], span_numbers: list[int], keys: list[int]) -> list[int]:
    """One witness for each of the commonest translations of each span, the commonest first.

    For each witness, the other two lists have its span, and a hash of its translation.
    """
    counts = defaultdict[int, Counter[int]](Counter)
    first_witness = dict[tuple[int, int], int]()
    for witness, span, key in zip(witnesses, span_numbers, keys, strict=True):
        counts[span][key] += 1
        first_witness.setdefault((span, key), witness)
    chosen = []
    for span, by_translation in counts.items():
        least = _LEAST_SHARE * max(by_translation.values())
        for key, count in by_translation.most_common(_MOST_TRANSLATIONS):
            if count >= least:
                chosen.append(first_witness[span, key])
    return chosen


def _witnessed(
    foundation: Foundation, spans: Sequence[_Span], phrases: Ragged, own_pairs: OwnPairs | None
) -> dict[int, list[str]]:
    """By the number of a span: its commonest translations. `phrases` has the words of each span."""
    scores, rows = foundation.examples.search(phrases, _WITNESSES, method="bm25")
    is_found = rows >= 0
    # Each phrase was an input of that search, so `sentence` is the number of a span here.
    witnesses = Neighbours(is_found.nonzero()[:, 0], rows[is_found], scores[is_found])
    stored = foundation.examples[witnesses.example]
    start, end = _translations(phrases[witnesses.sentence], stored)
    kept = where_true(end > start)
    if own_pairs is not None:
        useful = witnesses[kept]
        sources, targets = stored_texts(foundation, useful)
        is_hidden = [
            own_pairs.hides(spans[number].row, source, target)
            for number, source, target in zip(
                useful.sentence.tolist(), sources, targets, strict=True
            )
        ]
        kept = kept[~kept.new_tensor(is_hidden, dtype=torch.bool)]

    words = stored.target
    is_inside = (words.rank >= take(start, words.owner)) & (words.rank < take(end, words.owner))
    keys = take(hash_rows(words.filter(is_inside)), kept).tolist()
    span_numbers = take(witnesses.sentence, kept).tolist()
    chosen = kept.new_tensor(_commonest(kept.tolist(), span_numbers, keys))

    # Word ids keep no case, and all numbers share one id. So a hint is cut from the stored text.
    winners = witnesses[chosen]
    _, texts = stored_texts(foundation, winners)
    starts = take(start, chosen).tolist()
    ends = take(end, chosen).tolist()
    translations = defaultdict[int, list[str]](list)
    for number, text, first, last in zip(
        winners.sentence.tolist(), texts, starts, ends, strict=True
    ):
        translation = foundation.target_language.tokenize(text)[first:last].text
        if _has_letters(translation):
            translations[number].append(translation)
    return translations


@torch.no_grad()
def find_hints(
    sentences: Sequence[Sentence],
    examples: Examples,
    collocations: CollocationModel | None,
    own_pairs: OwnPairs | None,
) -> list[list[Pair]]:
    """For each input, its hints from left to right: some words, and their translations.

    Several translations are joined by slashes, as in ("file", "fichier / dossier").
    """
    spans = _uncovered(sentences, examples, collocations)
    inputs = examples.inputs.tolist()
    hints: list[list[Pair]] = [[] for _ in sentences]
    if not spans:
        return hints
    foundation = examples.foundation
    words = [inputs[span.row][span.start : span.end] for span in spans]
    phrases = Ragged.from_lists(words, foundation.device)
    translations = _witnessed(foundation, spans, phrases, own_pairs)
    for number in sorted(translations, key=lambda number: spans[number]):
        span = spans[number]
        text = sentences[span.row][span.start : span.end].text
        hints[span.row].append((text, " / ".join(translations[number])))
    return hints
