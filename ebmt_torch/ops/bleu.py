"""BLEU (Papineni et al., 2002) on sequences of ids, as a smooth function of its statistics.

The *statistics* of a translation are ten counts. They can be summed over a corpus, and BLEU depends
on nothing else. For "a a b" against the reference "a b c", they are the two lengths 3 and 3, the
matches 2, 1, 0, 0 of each n-gram order, and the totals 3, 2, 1, 0. The second "a" is no match, as
the reference has only one.

A `Ragged` holds the texts' ids end to end in `values`. An id's `owner` is its row, and its `rank`
its position there. N-grams are compared by their hashes, or *keys*. `take(values, index)` is
`values[index]`, and the `segment` functions reduce within the groups that their second argument
names. H is the number of hypotheses.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import extend_hash
from ebmt_torch.ops.ragged import Ragged, count_each, expand, offsets_of, take, where_true
from ebmt_torch.ops.segments import group, segment_max, segment_sum, top_per_segment
from ebmt_torch.ops.tables import find_sorted, lookup

ORDER = 4  # the longest n-gram that BLEU counts


def ngram_counts(rows: Ragged, sentence: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each order from 1: the row, the key and the count of each distinct n-gram of each row.

    `sentence` [rows] is hashed into the keys, so that only texts of one input share any.
    """
    keys = take(sentence, rows.owner)
    remaining = take(rows.lengths, rows.owner) - rows.rank  # tokens from here to the row's end
    for skip in range(ORDER):
        keys = extend_hash(keys, rows.values.roll(-skip))  # one more token joins each n-gram
        starts = where_true(remaining > skip)  # of the n-grams that end within their row
        row = take(rows.owner, starts)
        ngram = take(keys, starts)
        first, member = group(extend_hash(ngram, row))
        counts = count_each(member, len(first)).float()
        yield take(row, first), take(ngram, first), counts


def _closest_lengths(
    hypotheses: Ragged, sentence: Tensor, references: Ragged, reference_sentence: Tensor
) -> Tensor:
    """[H]: the length of the reference that is closest to each hypothesis's own length."""
    per_sentence = torch.bincount(reference_sentence)
    # Every pair of a hypothesis and a reference of its sentence.
    hypothesis, rank = expand(per_sentence[sentence])
    reference = offsets_of(per_sentence)[sentence[hypothesis]] + rank
    lengths = references.lengths[reference]
    gap = lengths - hypotheses.lengths[hypothesis]
    closeness = -gap.abs() - 0.5 * (gap > 0)  # the shorter reference wins a tie
    return lengths[top_per_segment(closeness, hypothesis, 1)]


def bleu_statistics(
    hypotheses: Ragged, sentence: Tensor, references: Ragged, reference_sentence: Tensor
) -> Tensor:
    """[H, 10], in sacreBLEU's order: length, closest reference length, 4 matches, 4 totals.

    `sentence` [H] and the sorted `reference_sentence` say which input each row translates.
    """
    matches = []
    written = ngram_counts(hypotheses, sentence)
    wanted = ngram_counts(references, reference_sentence)
    for (row, keys, counts), (_, wanted_keys, wanted_counts) in zip(written, wanted, strict=True):
        # An n-gram matches at most as often as any one reference has it.
        distinct, member = wanted_keys.unique(return_inverse=True)
        most = segment_max(wanted_counts, member, len(distinct))
        clip = lookup(most, find_sorted(distinct, keys), 0)
        matches.append(segment_sum(torch.minimum(counts, clip), row, len(hypotheses)))

    closest = _closest_lengths(hypotheses, sentence, references, reference_sentence)
    totals = [(hypotheses.lengths - skip).clamp(min=0) for skip in range(ORDER)]
    columns = [hypotheses.lengths, closest, *matches, *totals]
    return torch.stack([column.float() for column in columns], 1)


def log_bleu(statistics: Tensor) -> Tensor:
    """The log of BLEU (0..1) from statistics [..., 10] summed over a corpus."""
    smoothed = statistics + 1e-3  # keeps the logarithm and its gradient finite at zero matches
    matches = smoothed[..., 2 : 2 + ORDER]
    totals = smoothed[..., 2 + ORDER :]
    log_precision = (matches.log() - totals.log()).mean(-1)
    reference_length = smoothed[..., 1]
    length = smoothed[..., 0]
    log_brevity_penalty = (1 - reference_length / length).clamp(max=0)
    return log_precision + log_brevity_penalty
