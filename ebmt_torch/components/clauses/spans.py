"""From a CRF's best paths to spans with probabilities, and from those to a sentence's clauses.

The spans are Chinese relative clauses, and a *path* gives a tag to each token. A span's probability
is the share of the best paths in which it is tagged as a clause. Say that B opens a clause and I
continues it, and that the three best paths have these shares:

    O B I I   0.6        the span (1, 4) has 0.6
    B I I I   0.3        the span (0, 4) has 0.3, but overlaps a likelier one and is not chosen
    O O O O   0.1

Both clause taggers work so, the one on words and the one on characters. Shapes: B rows of up to T
tokens, and N spans. `take(a, i)` is `a[i]`.
"""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.io.formats.tagged import Span
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import buckets, take
from ebmt_torch.ops.segments import group, segment_sum

Tokens = TypeVar("Tokens", bound=Sized)  # a list of words, or a string of characters


@dataclass(frozen=True)
class Piece(Generic[Tokens]):
    """A stretch of a sentence that is tagged on its own."""

    sentence: int
    start: int  # where its first token stands in the sentence
    tokens: Tokens


def merged(spans: Tensor, probs: Tensor) -> tuple[Tensor, Tensor]:
    """Each distinct row of `spans` [N, 3], with the sum of its probabilities in `probs` [N]."""
    sentence, start, end = spans.T
    first_of_group, group_of_span = group(hash_columns(sentence, start, end))
    return spans[first_of_group], segment_sum(probs, group_of_span, len(first_of_group))


def spans_of_paths(opens: Tensor, continues: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Spans [N, 3] as row, start and end, and the share [N] of its row's paths that has each.

    `opens` and `continues` [B, paths, T] say which tags start a span and which lie inside one.
    `scores` [B, paths] are the paths' log probabilities.
    """
    row, path, start = opens.nonzero().T
    next_continues = pad(continues[:, :, 1:], (0, 1))
    closes = (opens | continues) & ~next_continues
    # Spans do not overlap, so the n-th tag that closes one belongs to the n-th that opens one.
    end = closes.nonzero()[:, 2] + 1
    path_probs = scores.softmax(1)
    return merged(torch.stack([row, start, end], 1), path_probs[row, path])


def spans_of_pieces(
    pieces: Sequence[Piece[Tokens]],
    find_spans: Callable[[list[Tokens]], tuple[Tensor, Tensor]],
    tokens_per_batch: int,
    like: Tensor,
) -> tuple[Tensor, Tensor]:
    """Spans [N, 3] as sentence, start and end, and their probabilities [N].

    `find_spans` is called on batches of pieces of about the same length. It gives the same two
    tensors, but counts rows within its batch and tokens within a piece. `like` has the device and
    the dtype of the probabilities.
    """
    places = [(piece.sentence, piece.start, piece.start) for piece in pieces]
    shifts = torch.tensor(places, dtype=torch.long, device=like.device).view(-1, 3)
    lengths = shifts.new_tensor([len(piece.tokens) for piece in pieces])
    all_spans = [shifts[:0]]  # empty tensors, in case there is no piece
    all_probs = [like.new_zeros(0)]
    for rows in buckets(lengths, tokens_per_batch, power=1):
        spans, probs = find_spans([pieces[row].tokens for row in rows.tolist()])
        piece_of_span = take(rows, spans[:, 0])
        spans[:, 0] = 0  # so that the shift puts the sentence in the place of the batch's row
        all_spans.append(spans + take(shifts, piece_of_span))
        all_probs.append(probs)
    return torch.cat(all_spans), torch.cat(all_probs)


def likeliest_spans(
    spans: Tensor,
    probs: Tensor,
    sentence_count: int,
    threshold: float,
    repair: Callable[[int, Span], Span] | None = None,
) -> list[list[Span]]:
    """Each sentence's likeliest spans that do not overlap, from left to right.

    `repair` takes a sentence's number and a span, and may move the span's edges.

    >>> spans = torch.tensor([[0, 0, 4], [0, 2, 6], [1, 0, 3]])
    >>> likeliest_spans(spans, torch.tensor([0.3, 0.6, 0.1]), 2, threshold=0.25)
    [[(2, 6)], []]
    """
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
    return [sorted(sentence_spans) for sentence_spans in chosen]
