"""Putting several sentence pairs into each row, so that batches have one shape and little padding.

Krell et al. (2021) call it packing. `torch.compile` needs the one shape. `packed_groups` chooses
the pairs of each batch, and `pack` lays them out, with a pair's source and target in the same row
of two tables. The sources "a b c" and "d e" would fill a row of width 6 like this:

    ids         a  b  c  d  e  0
    position    1  2  3  1  2  0
    pair        1  1  1  2  2  0

`pair` lets attention keep the sentences apart. `Rows` are lists of subword ids, and `PairsOfRows`
has those of the sources and those of the targets.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ebmt_torch.neural.backbone.network import PairsOfRows, Rows

_NARROWEST = 64  # subwords of a row
_MOST_MISFITS = 30  # a batch is full once so many pairs have found no room in it


def row_width(longest: int) -> int:
    """The width of a row for this length. It is a power of two, so that there are few shapes.

    >>> row_width(20), row_width(65)
    (64, 128)
    """
    return max(_NARROWEST, 1 << (longest - 1).bit_length())


def row_count(width: int, batch_tokens: int) -> int:
    """How many rows a batch has, if its sources and targets together take `batch_tokens`."""
    return max(batch_tokens // (2 * width), 1)


def packed_groups(pairs: PairsOfRows, batch_tokens: int, seed: int) -> list[list[int]]:
    """Random batches, each with the numbers of its pairs in the order of its rows."""
    generator = torch.Generator().manual_seed(seed)
    sizes = [(len(source), len(target)) for source, target in zip(*pairs, strict=True)]
    widths = [row_width(max(size)) for size in sizes]
    shuffled = torch.randperm(len(sizes), generator=generator, device="cpu").tolist()
    # The few pairs that need wide rows go first, and short ones fill up their last batch.
    waiting = deque(sorted(shuffled, key=lambda pair: -widths[pair]))
    groups = []
    while waiting:
        width = widths[waiting[0]]
        groups.append(_take_batch(waiting, sizes, width, row_count(width, batch_tokens)))
    order = torch.randperm(len(groups), generator=generator, device="cpu")
    return [groups[place] for place in order.tolist()]


def _take_batch(
    waiting: deque[int], sizes: list[tuple[int, int]], width: int, rows: int
) -> list[int]:
    """Each pair goes into the first row that has room for both of its sides."""
    members: list[list[int]] = [[] for _ in range(rows)]
    source_room = [width] * rows
    target_room = [width] * rows
    misfits: list[int] = []
    while waiting and len(misfits) < _MOST_MISFITS:
        pair = waiting.popleft()
        source_size, target_size = sizes[pair]
        for row in range(rows):
            if source_size <= source_room[row] and target_size <= target_room[row]:
                members[row].append(pair)
                source_room[row] -= source_size
                target_room[row] -= target_size
                break
        else:
            misfits.append(pair)
    waiting.extendleft(reversed(misfits))
    return [pair for row in members for pair in row]


@dataclass(frozen=True)
class PackedSide:
    """One side of a batch. Each tensor is [rows, width], and is 0 in the padding."""

    ids: Tensor
    position: Tensor  # within its sentence, from 1
    pair: Tensor  # the number of its pair, from 1


def pack(
    pairs: PairsOfRows, batch_tokens: int, device: torch.device
) -> tuple[PackedSide, PackedSide]:
    """Lays out the sources and the targets, in their order.

    A batch from `packed_groups` gets exactly `row_count` rows. Other pairs may need more.
    """
    sources, targets = pairs
    width = row_width(max(map(len, [*sources, *targets])))
    source_starts = []  # in the flattened table
    target_starts = []
    row = source_end = target_end = 0
    for source, target in zip(sources, targets, strict=True):
        if source_end + len(source) > width or target_end + len(target) > width:
            row += 1
            source_end = target_end = 0
        source_starts.append(row * width + source_end)
        target_starts.append(row * width + target_end)
        source_end += len(source)
        target_end += len(target)
    shape = max(row + 1, row_count(width, batch_tokens)), width
    return (
        _side(sources, source_starts, shape, device),
        _side(targets, target_starts, shape, device),
    )


def _side(
    sentences: Rows, starts: list[int], shape: tuple[int, int], device: torch.device
) -> PackedSide:
    table: NDArray[np.int64] = np.zeros((3, shape[0] * shape[1]), np.int64)
    for number, (sentence, start) in enumerate(zip(sentences, starts, strict=True), 1):
        cells = table[:, start : start + len(sentence)]
        cells[0] = sentence
        cells[1] = range(1, len(sentence) + 1)
        cells[2] = number
    return PackedSide(*torch.from_numpy(table).to(device).view(3, *shape))
