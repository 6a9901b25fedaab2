"""How the memory translates those words and collocations of an input that its examples lack.

A hint is read off the word links of stored sentences that have the same words. So it is always
something that a translator wrote, and a training pair can be kept out of its own hints.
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
from ebmt_torch.retrieval.index import Neighbours
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import SPECIALS

# A word in more sentences than both of these is a function word, whose links say little.
_COMMON_SHARE = 0.03
_COMMON_COUNT = 200
_FARTHEST = 3  # words from one collocate to the other
_LEAST_STRENGTH = 0.005  # of a collocation
_WITNESSES = 20  # stored sentences that are asked about each span
_MOST_TRANSLATIONS = 3  # of one span
_LEAST_SHARE = 0.25  # of the commonest translation's count, that another needs
_LONGER_BY = 3  # words. A translation that is longer still comes from a wrong link.


class _Span(NamedTuple):
    """Words of one input."""

    row: int
    start: int
    end: int


def _collocations(inputs: Ragged, model: CollocationModel) -> list[list[tuple[int, int]]]:
    """For each input, the start and end of each pair of near collocates; the strongest first."""
    found: list[list[tuple[float, int, int]]] = [[] for _ in range(len(inputs))]
    for distance in range(1, _FARTHEST + 1):
        first = where_true(inputs.rank + distance < take(inputs.lengths, inputs.owner))
        strength = model.strength(take(inputs.values, first), take(inputs.values, first + distance))
        strong = where_true(strength >= _LEAST_STRENGTH)
        first = take(first, strong)
        columns = take(inputs.owner, first), take(inputs.rank, first), take(strength, strong)
        for row, start, value in zip(*(column.tolist() for column in columns), strict=True):
            found[row].append((-value, start, start + distance + 1))
    return [[(start, end) for _, start, end in sorted(spans)] for spans in found]


def _has(words: list[int], phrase: list[int]) -> bool:
    return any(
        words[at : at + len(phrase)] == phrase for at, x in enumerate(words) if x == phrase[0]
    )


def _uncovered(
    sentences: Sequence[Sentence], examples: Examples, collocations: CollocationModel | None
) -> list[_Span]:
    """Collocations that do not overlap, and single words. Each phrase of an input comes once."""
    inputs = examples.inputs.tolist()
    index = examples.foundation.examples
    shown = index.source[examples.pairs.example].tolist()
    common = max(_COMMON_SHARE * len(index), _COMMON_COUNT)
    is_rare = examples.inputs.with_values(index.sentences_with(examples.inputs.values) <= common)
    pairs = _collocations(examples.inputs, collocations) if collocations else [[]] * len(inputs)
    spans = []
    rows = zip(inputs, is_rare.tolist(), examples.of_each_input(), strict=True)
    for row, (ids, rare, places) in enumerate(rows):
        is_word = [
            number >= len(SPECIALS) and any(map(str.isalpha, word))
            for number, word in zip(ids, sentences[row].words, strict=True)
        ]
        covering = [shown[at] for at in places]
        in_collocations = set[int]()
        for start, end in [*pairs[row], *((at, at + 1) for at in range(len(ids)))]:
            is_single = end - start == 1
            phrase = ids[start:end]
            is_free = is_single or in_collocations.isdisjoint(range(start, end))
            if not (is_free and all(is_word[start:end]) and rare[start] and rare[end - 1]):
                continue
            if not any(_has(words, phrase) for words in covering):
                spans.append(_Span(row, start, end))
                in_collocations.update(range(start, end))
                if is_single:
                    covering.append(phrase)
    return spans


def _translations(phrases: Ragged, stored: AlignedCorpus) -> tuple[Tensor, Tensor]:
    """Where each phrase's translation starts and ends, in its row of `stored`; or an empty span."""
    source = stored.source
    wanted = phrases.padded(-1)[source.owner]  # [tokens, longest phrase]
    starts_here = source.rank + take(phrases.lengths, source.owner) <= take(
        source.lengths, source.owner
    )
    token = take(source.offsets, source.owner) + source.rank
    for step, words in enumerate(wanted.unbind(1)):
        starts_here &= (words < 0) | (words == lookup(source.values, token + step, -1))
    place = torch.full_like(phrases.lengths, source.width)
    place.scatter_reduce_(0, source.owner[starts_here], source.rank[starts_here], "amin")

    pair = stored.links.owner
    (i, j) = unpack(stored.links.values)
    is_inside = (i >= take(place, pair)) & (i < take(place + phrases.lengths, pair))
    pair = pair[is_inside]
    j = j[is_inside]
    start = torch.zeros_like(place).scatter_reduce_(0, pair, j, "amin", include_self=False)
    end = torch.zeros_like(place).scatter_reduce_(0, pair, j + 1, "amax")
    return start, torch.where(end - start > phrases.lengths + _LONGER_BY, start, end)


def _witnessed(
    foundation: Foundation, spans: Sequence[_Span], phrases: Ragged, own: OwnPairs | None
) -> dict[int, list[str]]:
    """By the number of a span: its commonest translations."""
    scores, rows = foundation.examples.search(phrases, _WITNESSES, method="bm25")
    is_found = rows >= 0
    pairs = Neighbours(is_found.nonzero()[:, 0], rows[is_found], scores[is_found])
    stored = foundation.examples[pairs.example]
    start, end = _translations(phrases[pairs.sentence], stored)
    target = stored.target
    is_inside = (target.rank >= take(start, target.owner)) & (target.rank < take(end, target.owner))
    kept = where_true(end > start)
    if own is not None:
        rows_and_texts = pairs[kept].sentence.tolist(), *stored_texts(foundation, pairs[kept])
        hidden = [own.hides(spans[x].row, *pair) for x, *pair in zip(*rows_and_texts, strict=True)]
        kept = kept[~kept.new_tensor(hidden, dtype=torch.bool)]

    counts = defaultdict[int, Counter[int]](Counter)
    witness = dict[tuple[int, int], int]()
    keys = take(hash_rows(target.filter(is_inside)), kept).tolist()
    for at, number, key in zip(kept.tolist(), pairs[kept].sentence.tolist(), keys, strict=True):
        counts[number][key] += 1
        witness.setdefault((number, key), at)
    winners = [
        witness[number, key]
        for number, of_span in counts.items()
        for key, count in of_span.most_common(_MOST_TRANSLATIONS)
        if count >= _LEAST_SHARE * max(of_span.values())
    ]
    chosen = kept.new_tensor(winners)
    found = defaultdict[int, list[str]](list)
    texts = stored_texts(foundation, pairs[chosen])[1]
    columns = (take(column, chosen).tolist() for column in (pairs.sentence, start, end))
    for text, number, first, last in zip(texts, *columns, strict=True):
        words = foundation.target_language.tokenize(text)[first:last]
        if any(map(str.isalpha, words.text)):
            found[number].append(words.text)
    return found


@torch.no_grad()
def find_hints(
    sentences: Sequence[Sentence],
    examples: Examples,
    collocations: CollocationModel | None,
    own: OwnPairs | None,
) -> list[list[Pair]]:
    """For each input, in its order: its words, and their translations with slashes between."""
    spans = _uncovered(sentences, examples, collocations)
    inputs = examples.inputs.tolist()
    hints: list[list[Pair]] = [[] for _ in sentences]
    if not spans:
        return hints
    phrases = [inputs[span.row][span.start : span.end] for span in spans]
    foundation = examples.foundation
    found = _witnessed(foundation, spans, Ragged.from_lists(phrases, foundation.device), own)
    for number in sorted(found, key=spans.__getitem__):
        row, start, end = spans[number]
        hints[row].append((sentences[row][start:end].text, " / ".join(found[number])))
    return hints
