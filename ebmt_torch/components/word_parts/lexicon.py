"""IBM Model 1 (Brown et al., 1993) from the stems of a source to the pieces of its target.

A stem is the start of a source word, and a piece is a few letters of a target word. The model takes
each piece to be caused by one of the stems of its source, and learns p(piece | stem) by
expectation-maximisation. Only a stem's likeliest pieces are kept as its *entries*. The rest of its
probability is shared out among all pieces by how common they are.

In the class's example, stem 0 and piece 0 are in every pair, and so explain each other. That leaves
stem 1 to explain piece 1.

A `Ragged` is a flat tensor of `values` that is cut into rows; `owner` is each value's row.
`take(a, i)` is `a[i]`, `pack` makes one key of two ids, and `segment_sum(x, group, n)` adds up `x`
in each of n groups.
"""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.counting import number_keys
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import across_ranks
from ebmt_torch.ops.ragged import Ragged, count_each, evenly, expand, runs, take
from ebmt_torch.ops.segments import segment_sum, top_per_segment
from ebmt_torch.ops.tables import Resizable, empty_ids, lookup

_MOST_CELLS = 16_000_000  # pairs of a stem and a piece; a corpus with more is sampled
_CELLS_PER_STEP = 1 << 18
_ITERATIONS = 5
_PRIOR = 10.0  # every stem counts as having given this many more pieces, drawn from all
_PIECES_PER_STEM = 500  # that are kept


class PieceLexicon(Resizable):
    """The probabilities p(piece | stem), for S stems and P pieces.

    >>> lexicon = PieceLexicon()
    >>> stems = Ragged.from_lists([[0, 1], [0, 2]] * 50)
    >>> lexicon.fit(stems, Ragged.from_lists([[0, 1], [0, 2]] * 50), 3, 3)
    >>> owner, piece, prob = lexicon.entries(torch.tensor([1]))
    >>> piece[prob.argmax()].item()
    1
    """

    def __init__(self) -> None:
        super().__init__()
        self.offsets: Tensor = empty_ids()  # [S + 1], into the next two
        self.pieces: Tensor = empty_ids()
        self.probs: Tensor = nn.Buffer(torch.zeros(0))
        self.unigrams: Tensor = nn.Buffer(torch.zeros(0))  # [P]
        self.unigram_shares: Tensor = nn.Buffer(torch.zeros(0))  # [S]: what a stem leaves to those

    def fit(self, stems: Ragged, pieces: Ragged, stem_count: int, piece_count: int) -> None:
        """Learn from a corpus. `stems` and `pieces` have a row for each pair of sentences."""
        counts = count_each(pieces.values, piece_count) + 0.5
        self.unigrams = counts / counts.sum()
        cells = int((stems.lengths * pieces.lengths).sum())
        rows = evenly(len(stems), len(stems) * _MOST_CELLS // max(cells, 1) + 1, stems.offsets)
        stems = stems[rows].wrap(stem_count, stem_count)  # the empty word, for what has no cause
        pieces = pieces[rows]

        # A cell is a use of a piece with a use of a stem in the same pair: a possible cause.
        # The cells are many, so they are handled for one run of pairs at a time.
        budget = _CELLS_PER_STEP * gpu_batch_factor(rows.device)
        steps = runs(stems.lengths * pieces.lengths, budget)

        def keys_of(step: tuple[int, int]) -> Tensor:
            their_pieces = pieces.run(*step)
            causes = stems.run(*step)[their_pieces.owner]  # a row for each use of a piece
            return pack(causes.values, take(their_pieces.values, causes.owner))

        with across_ranks(False):
            entries_by_step, keys = number_keys(keys_of, steps, rows.device)
        stem, piece = unpack(keys)  # [entries] each
        cause_counts = take(stems.lengths, pieces.owner)  # by use of a piece
        piece_bounds = pieces.offsets.tolist()
        probs = self.unigrams.new_ones(len(keys))
        for _ in range(_ITERATIONS):
            # Expectation: each use of a piece is shared out among its possible causes.
            expected = torch.zeros_like(probs)
            for (start, end), entries in zip(steps, entries_by_step, strict=True):
                their_counts = cause_counts[piece_bounds[start] : piece_bounds[end]]
                weights = Ragged.from_lengths(take(probs, entries), their_counts)
                posteriors = weights.values / take(weights.sum(), weights.owner)
                expected.index_add_(0, entries, posteriors)
            # Maximisation: each stem's expected counts are turned into probabilities.
            totals = segment_sum(expected, stem, stem_count + 1) + _PRIOR
            probs = expected / take(totals, stem)

        kept = top_per_segment(probs, stem, _PIECES_PER_STEM)
        table = Ragged.from_owners(take(piece, kept), take(stem, kept), stem_count + 1)
        self.offsets = table.offsets
        self.pieces = table.values
        self.probs = take(probs, kept)
        self.unigram_shares = 1 - segment_sum(self.probs, table.owner, stem_count + 1)

    def entries(self, stems: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """List the entries of these stems: each one's index in `stems`, piece and probability.

        A stem of -1 is unknown, and has none.
        """
        starts = lookup(self.offsets, stems, 0)
        ends = lookup(self.offsets[1:], stems, 0)
        owner, rank = expand(ends - starts)
        rows = take(starts, owner) + rank
        return owner, take(self.pieces, rows), take(self.probs, rows)
