"""BLEU's sufficient statistics on id sequences, and BLEU as a smooth function of them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import extend_hash
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, take, tally_of, where_true
from ebmt_torch.ops.segments import group, segment_max, segment_sum, top_per_segment
from ebmt_torch.ops.tables import find_sorted, lookup

ORDER = 4  # the longest n-gram that BLEU counts


def ngram_counts(rows: Ragged, sentence: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each order: the row, the (sentence, n-gram) key and the count of distinct n-grams."""
    keys = take(sentence, rows.owner)
    remaining = take(rows.lengths, rows.owner) - rows.rank
    for skip in range(ORDER):
        keys = extend_hash(keys, rows.values.roll(-skip))
        at = where_true(remaining > skip)
        row = take(rows.owner, at)
        whole = take(keys, at)
        first, member = group(extend_hash(whole, row))
        yield take(row, first), take(whole, first), tally_of(member, len(first)).float()


def bleu_statistics(
    hypotheses: Ragged, sentence: Tensor, references: Ragged, reference_sentence: Tensor
) -> Tensor:
    """[H, 10], in sacreBLEU's order: length, closest reference length, 4 matches, 4 totals.

    `sentence` [H] and the sorted `reference_sentence` say which input each row translates.
    """
    matches = []
    for (row, keys, counts), (_, allowed_keys, allowed) in zip(
        ngram_counts(hypotheses, sentence),
        ngram_counts(references, reference_sentence),
        strict=True,
    ):
        distinct, member = allowed_keys.unique(return_inverse=True)
        most = segment_max(allowed, member, len(distinct))
        clip = lookup(most, find_sorted(distinct, keys), 0)
        matches.append(segment_sum(torch.minimum(counts, clip), row, len(hypotheses)))

    per_sentence = torch.bincount(reference_sentence)
    row, rank = expand(per_sentence[sentence])
    lengths = references.lengths[offsets_of(per_sentence)[sentence[row]] + rank]
    gap = lengths - hypotheses.lengths[row]
    closest = lengths[top_per_segment(-gap.abs() - 0.5 * (gap > 0), row, 1)]
    totals = [(hypotheses.lengths - skip).clamp(min=0) for skip in range(ORDER)]
    return torch.stack([x.float() for x in (hypotheses.lengths, closest, *matches, *totals)], 1)


def log_bleu(statistics: Tensor) -> Tensor:
    """The log of BLEU (0..1) from statistics [..., 10] summed over a corpus."""
    smoothed = statistics + 1e-3  # keeps the logarithm and its gradient finite at zero matches
    precisions = smoothed[..., 2 : 2 + ORDER].log() - smoothed[..., 2 + ORDER :].log()
    return precisions.mean(-1) + (1 - smoothed[..., 1] / smoothed[..., 0]).clamp(max=0)
