"""Head transducers over word pairs, learned from a corpus by hierarchical alignment.

`Biparse` gives each sentence pair one dependency tree for both sides. Its nodes are *pairings* of a
source word, or none, with a few target words. Each arc of a tree is a transition of the head's
transducer, and `HeadTransducer` counts those.

In "maison bleue / blue house", the pairing (maison, house) may be the *head*, and (bleue, blue) its
*dependent*. The head then has two transitions. First it takes that dependent by the *move* "read on
the right, write on the left". Then it stops, which is written as the move HEAD. A transition's
*state* is the head's previous move.

A pairing is given by four bounds, the start and end on each side, and is named by a *key*, the hash
of its words. NULL is the empty word. A `Ragged` holds rows of unequal length end to end, and
`take(a, i)` is `a[i]`.
"""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligner import Aligner
from ebmt_torch.models.transducers.biparse import HEAD, Biparse
from ebmt_torch.models.transducers.head_transducer import HeadTransducer
from ebmt_torch.models.transducers.phi import Phi
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import hash_columns, hash_rows, pack, unpack
from ebmt_torch.ops.ragged import Ragged, expand, take, where_true
from ebmt_torch.ops.tables import Resizable, empty_ids
from ebmt_torch.progress import track
from ebmt_torch.text.vocabulary import NULL, SPECIALS

_CELLS_PER_BATCH = 1 << 22  # items of the chart of `Biparse`
_INSERTIONS = 8  # the commonest words that a transducer may write without reading one


def pair_keys(words: Tensor, outputs: Ragged) -> Tensor:
    """Give the key of each pair of a source word, or NULL, and a row of output tokens.

    A token that copies an input word has that word's position in its high 32 bits. Those bits are
    left out of the key.
    """
    return hash_columns(words, hash_rows(outputs.with_values(unpack(outputs.values)[1])))


def _pairings(source: Ragged, target: Ragged, row: Tensor, spans: Tensor) -> tuple[Tensor, Ragged]:
    """Read the source word, or NULL, and the target words of pairings with these spans [N, 4]."""
    source_start, source_end, target_start, target_end = spans.T
    words = take(source.values, take(source.offsets, row) + (source_end - 1).clamp(min=0))
    words = words.masked_fill(source_start == source_end, NULL)
    lengths = target_end - target_start
    owner, rank = expand(lengths)
    first_token = take(target.offsets, row) + target_start
    outputs = take(target.values, take(first_token, owner) + rank)
    return words, Ragged.from_lengths(outputs, lengths)


def _batches_of_one_shape(source: Ragged, target: Ragged, longest: int) -> list[Tensor]:
    """Group the pairs of up to `longest` words a side, so that a batch's lengths are all equal."""
    short = where_true(torch.maximum(source.lengths, target.lengths) <= longest)
    shapes, order = pack(source.lengths, target.lengths)[short].sort(stable=True)
    shapes, counts = shapes.unique_consecutive(return_counts=True)
    groups = short[order].split(counts.tolist())
    budget = _CELLS_PER_BATCH * gpu_batch_factor(short.device)
    batches: list[Tensor] = []
    for shape, rows in zip(shapes.tolist(), groups, strict=True):
        source_length, target_length = divmod(shape, 1 << 32)  # undoes `pack`
        chart_cells = ((source_length + 1) * (target_length + 1)) ** 2
        batches.extend(rows.split(budget // chart_cells + 1))
    return batches


class WordTransducers(Resizable):
    """The head transducers of all word pairs (Alshawi, Bangalore and Douglas, 2000)."""

    def __init__(self) -> None:
        super().__init__()
        self.machine = HeadTransducer()
        self.insertions: Tensor = empty_ids()  # the target words most often paired with no word

    @torch.no_grad()
    def fit(
        self, source: Ragged, target: Ragged, longest: int, aligner: Aligner | None, *stems: Ragged
    ) -> None:
        """Align the sentence pairs hierarchically, and count the transitions in them.

        The gain of pairing two words is the aligner's posterior for their link. The aligner reads
        `stems`: the source and the target again, with each word as its stem. Without an aligner,
        the gain is the words' phi correlation. Alignment takes time in the sixth power of the
        length, so pairs with more than `longest` words a side are left out.
        """
        with source.values.device:
            phi = Phi()
        if aligner is None:
            phi.fit(source, target)
        transitions = [source.offsets.new_zeros(4, 0)]
        inserted = [source.offsets[:0]]
        batches = _batches_of_one_shape(source, target, longest)
        for rows in track(batches, "Aligning hierarchically"):
            sources = source[rows]
            targets = target[rows]
            if aligner is None:
                gains = phi(sources, targets)
            else:
                source_stems, target_stems = stems
                gains = aligner.posteriors(source_stems[rows], target_stems[rows]).mean(0)
            events = Biparse(gains).events()

            words, outputs = _pairings(sources, targets, events.sentence, events.head)
            head = pair_keys(words, outputs)
            words, outputs = _pairings(sources, targets, events.sentence, events.dependent)
            dependent = pair_keys(words, outputs)
            transitions.append(torch.stack([head, events.state, events.move, dependent]))
            is_insertion = (words == NULL) & (events.move != HEAD)
            inserted.append(outputs[where_true(is_insertion)].values)

        head, state, move, dependent = torch.cat(transitions, 1)
        self.machine.fit(head, state, move, dependent)
        words, counts = torch.cat(inserted).unique(return_counts=True)
        words = words[counts.argsort(descending=True, stable=True)]
        self.insertions = words[words >= len(SPECIALS)][:_INSERTIONS]
