"""Estimating an interpolated modified Kneser-Ney model (Chen and Goodman, 1998)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, where_true
from ebmt_torch.ops.segments import group, segment_sum
from ebmt_torch.text.vocabulary import BOS, EOS

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


@dataclass(frozen=True)
class NgramTrie:
    """One row an n-gram, shortest first. Row 0 is the empty one, and row w + 1 is the word w."""

    keys: Tensor  # pack(row without the last word, last word)
    suffix: Tensor  # the row without the first word
    depth: Tensor
    log_prob: Tensor
    log_backoff: Tensor


def _discounts(counts: Tensor) -> Tensor:
    """What to take from each count. Tiny or duplicated corpora get fixed values."""
    n = torch.bincount(counts.clamp(max=5), minlength=6)[1:5].double()
    times = positions(3, counts) + 1
    discounts = times - (times + 1) * n[0] / (n[0] + 2 * n[1]) * n[1:] / n[:3]
    if not ((discounts > 0) & (discounts < times)).all():
        discounts = discounts.new_tensor(_FALLBACK_DISCOUNTS)
    return discounts[(counts - 1).clamp(0, 2)] * (counts > 0)


def estimate(sentences: Ragged, order: int, vocabulary_size: int) -> NgramTrie:
    text = sentences.wrap(BOS, EOS)
    words = positions(vocabulary_size, text.values)
    keys, suffixes = [words.new_full((1,), -1), words], [words[:1], torch.zeros_like(words)]
    raw = [words[:1], torch.bincount(text.values, minlength=vocabulary_size)]
    opens = [words[:1] < 0, words < 0]  # begins with <s>, so has no left context to count
    ending_here, size = text.values + 1, vocabulary_size + 1
    for length in range(2, order + 1):
        at = where_true(text.rank >= length - 1)
        occurrences = pack(ending_here[at - 1], text.values[at])
        first, member = group(occurrences)
        keys.append(occurrences[first])
        suffixes.append(ending_here[at[first]])
        raw.append(torch.bincount(member, minlength=len(first)))
        opens.append(text.rank[at[first]] == length - 1)
        ending_here[at] = member + size
        size += len(first)

    depth = torch.repeat_interleave(words.new_tensor([len(level) for level in keys]))
    suffix, parent = torch.cat(suffixes), unpack(torch.cat(keys))[0]
    contexts = torch.bincount(suffix, minlength=size)
    counts = torch.where(torch.cat(opens) | (depth == order), torch.cat(raw), contexts)
    counts[BOS + 1] = 0

    prob = words.new_full((size,), 1 / (vocabulary_size - 1), dtype=torch.double)
    backoff = torch.ones_like(prob)
    for length in range(1, order + 1):
        rows = where_true(depth == length)
        context, discount = parent[rows], _discounts(counts[rows])
        total = segment_sum(counts[rows], context, size)[context]
        backoff[context] = segment_sum(discount, context, size)[context] / total
        prob[rows] = (counts[rows] - discount) / total + backoff[context] * prob[suffix[rows]]
    prob[[0, BOS + 1]], backoff[0] = 1, 1
    return NgramTrie(torch.cat(keys), suffix, depth, prob.log().float(), backoff.log().float())
