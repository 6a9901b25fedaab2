"""From a CRF's best paths to spans with probabilities, and from those to a sentence's clauses."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.io.formats.tagged import Span
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.segments import group, segment_sum


def merged(spans: Tensor, probs: Tensor) -> tuple[Tensor, Tensor]:
    """Each row of `spans` [N, 3] once, with the sum of its probabilities [N]."""
    first, member = group(hash_columns(*spans.T))
    return spans[first], segment_sum(probs, member, len(first))


def spans_of_paths(opens: Tensor, continues: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Spans [N, 3] as row, start and end, and the share [N] of its row's paths that has each.

    `opens` and `continues` [B, paths, T] say which tags start a span and which lie inside one.
    `scores` [B, paths] are the paths' log probabilities.
    """
    row, rank, start = opens.nonzero().T
    next_continues = pad(continues[:, :, 1:], (0, 1))
    end = ((opens | continues) & ~next_continues).nonzero()[:, 2] + 1
    return merged(torch.stack([row, start, end], 1), scores.softmax(1)[row, rank])


def likeliest_spans(
    spans: Tensor,
    probs: Tensor,
    sentence_count: int,
    threshold: float,
    repair: Callable[[int, Span], Span] | None = None,
) -> list[list[Span]]:
    """Each sentence's likeliest spans that do not overlap, from left to right."""
    order = probs.argsort(descending=True, stable=True)
    order = order[probs[order] >= threshold]
    chosen: list[list[Span]] = [[] for _ in range(sentence_count)]
    covered: list[set[int]] = [set() for _ in range(sentence_count)]
    for number, start, end in spans[order].tolist():
        if repair:
            start, end = repair(number, (start, end))
        if covered[number].isdisjoint(range(start, end)):
            chosen[number].append((start, end))
            covered[number].update(range(start, end))
    return list(map(sorted, chosen))
