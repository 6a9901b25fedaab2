"""Word alignment in both directions: IBM 1, a diagonal IBM 2, then an HMM."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.models.hmm import MAX_JUMP, Trellis
from ebmt_torch.models.symmetrize import grow_diag_final_and
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, buckets, length_mask, positions
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup
from ebmt_torch.progress import track

_CELLS_PER_BATCH = 1 << 19
_FLOOR = 1e-7  # the probability of a pair that training never saw
_NEW_WORD = 1e-3  # the probability of any word, given one that is newer than the model
_DIAGONAL_PULL = 4.0
_HINT_FACTOR = 1000.0


@dataclass
class AlignerConfig:
    ibm1_iterations: int = 2
    ibm2_iterations: int = 3
    hmm_iterations: int = 4
    agreement: bool = True
    null_probability: float = 0.05
    jump_smoothing: float = 0.4
    links: str = "posterior"
    threshold: float = 0.4
    stem: bool = True

    def __post_init__(self) -> None:
        require_choice("aligner.links", self.links, ("posterior", "viterbi"))
        require_at_least(0, ibm1_iterations=self.ibm1_iterations, threshold=self.threshold)
        require_at_least(0, jump_smoothing=min(self.jump_smoothing, 1 - self.jump_smoothing))
        require_at_least(
            0, ibm2_iterations=self.ibm2_iterations, hmm_iterations=self.hmm_iterations
        )
        require_at_least(1, **{"the aligner's total of iterations": len(self.schedule())})
        rarer = min(self.null_probability, 1 - self.null_probability)
        require_at_least(1e-6, **{"null_probability, and 1 minus it,": rarer})

    def schedule(self) -> list[str]:
        ibm = ["ibm1"] * self.ibm1_iterations + ["ibm2"] * self.ibm2_iterations
        return ibm + ["hmm"] * self.hmm_iterations


@dataclass(frozen=True)
class _Batch:
    """Direction 0 generates the target from the source; direction 1 is the reverse."""

    words: tuple[Tensor, Tensor]  # source [B, I] and target [B, J]
    lengths: tuple[Tensor, Tensor]
    cells: Tensor  # [B, I, J]: rows of the pair table; -1 for an unseen pair
    factors: Tensor  # [B, I, J]: 0 in the padding, large at a hint, else 1


class Aligner(Resizable):
    """Aligns id sequences. Its tables are parameters, so the likelihood can be fine-tuned.

    `hints`, wherever it is taken, is shaped like the target and names the source position
    that each word very likely links to, or -1.
    """

    def __init__(self, config: AlignerConfig | None = None) -> None:
        super().__init__()
        self.config = config or AlignerConfig()
        self.pairs = KeyIndex()
        self.log_translation = nn.Parameter(torch.zeros(2, 0))  # by direction and pair
        self.log_null_target = nn.Parameter(torch.zeros(0))
        self.log_null_source = nn.Parameter(torch.zeros(0))
        self.log_jumps = nn.Parameter(torch.zeros(2, 2 * MAX_JUMP + 1))

    @property
    def sizes(self) -> tuple[int, int]:
        """One more than the highest source id, and target id, that training saw."""
        return len(self.log_null_source), len(self.log_null_target)

    def forward(self, source: Ragged, target: Ragged) -> Tensor:
        """[B, 2]: the log-likelihoods of target given source, and of source given target."""
        batch, kind = self._batch(source, target, None), self.config.schedule()[-1]
        scores = []
        for direction in (0, 1):
            emit, stay = self._emissions(batch, direction, kind)
            if kind == "hmm":
                scores.append(self._trellis(batch, direction, emit, stay).log_likelihood())
            else:
                inside = length_mask(batch.lengths[1 - direction], stay.shape[1])
                scores.append(((emit.sum(1) + stay).log() * inside).sum(1))
        return torch.stack(scores, 1)

    def posteriors(self, source: Ragged, target: Ragged, hints: Ragged | None = None) -> Tensor:
        """[2, B, I, J]: each direction's probability of each link."""
        return self._expect(self._batch(source, target, hints), self.config.schedule()[-1])[0]

    @torch.no_grad()
    def align(self, source: Ragged, target: Ragged, hints: Ragged | None = None) -> Ragged:
        """Symmetrised links: for each pair, sorted keys `(source position << 32) | target's`."""
        found, kind = [source.values.new_zeros(0, 3)], self.config.schedule()[-1]
        for rows in track(self._buckets(source, target), "Linking words"):
            batch = self._batch(source[rows], target[rows], None if hints is None else hints[rows])
            posteriors = self._expect(batch, kind)[0]
            if self.config.links == "viterbi":
                forward, backward = (self._best_links(batch, way, kind) for way in (0, 1))
            else:
                forward, backward = posteriors > self.config.threshold
            cells = grow_diag_final_and(forward, backward, posteriors.sum(0)).nonzero()
            found.append(torch.cat([rows[cells[:, :1]], cells[:, 1:]], 1))
        links = torch.cat(found)
        pair, i, j = links[links[:, 0].argsort(stable=True)].unbind(1)
        return Ragged.from_owners(pack(i, j), pair, len(source))

    @torch.no_grad()
    def origins(self, source: Ragged, target: Ragged) -> Ragged:
        """Shaped like the target: the source position that each word likeliest comes from."""
        best = torch.zeros_like(target.values)
        for rows in self._buckets(source, target):
            choices = self.posteriors(source[rows], target[rows]).sum(0).argmax(1)
            row, column = length_mask(target.lengths[rows], choices.shape[1]).nonzero().T
            best[target.offsets[rows[row]] + column] = choices[row, column]
        return target.with_values(best)

    @torch.no_grad()
    def fit(self, source: Ragged, target: Ragged, hints: Ragged | None = None) -> None:
        """Estimate both directions by EM."""
        parts = [
            (source[rows], target[rows], None if hints is None else hints[rows])
            for rows in self._buckets(source, target)
        ]
        keys = [pack(s.padded()[:, :, None], t.padded()[:, None]).unique() for s, t, _ in parts]
        self.pairs.store(torch.cat(keys).unique())
        batches = [self._batch(*part) for part in parts]

        self.log_translation = nn.Parameter(self.log_jumps.new_full((2, len(self.pairs)), -5.0))
        # The empty word keeps the unigram distribution. If learned, it swallows reordered words.
        self.log_null_source, self.log_null_target = (
            nn.Parameter((torch.bincount(side.values, minlength=1) + 1).log().log_softmax(0))
            for side in (source, target)
        )
        self.log_jumps.copy_(self._jump_prior().log())
        for kind in track(self.config.schedule(), "Training the aligner"):
            self._iterate(batches, kind)

        useful = self.log_translation.amax(0) > -9
        self.pairs.store(self.pairs.keys[useful])
        self.log_translation = nn.Parameter(self.log_translation[:, useful])

    def _iterate(self, batches: list[_Batch], kind: str) -> None:
        counts, jumps = torch.zeros_like(self.log_translation), torch.zeros_like(self.log_jumps)
        for batch in batches:
            posteriors, batch_jumps = self._expect(batch, kind)
            jumps += batch_jumps
            links = (
                posteriors.prod(0).expand_as(posteriors) if self.config.agreement else posteriors
            )
            for direction in (0, 1):
                counts[direction].index_add_(0, batch.cells.flatten(), links[direction].flatten())
        for direction, given in enumerate(unpack(self.pairs.keys)):
            totals = segment_sum(counts[direction], given, len(self._log_null(1 - direction)))
            shares = counts[direction] / (totals[given] + 1e-12)
            self.log_translation[direction] = shares.clamp(min=_FLOOR).log()
        if kind == "hmm":
            jumps[:, [0, -1]] /= MAX_JUMP / 2  # each end stands for many widths
            shares = (jumps + 1) / (jumps + 1).sum(1, keepdim=True)
            # Keeping some of the prior stops EM from ruling out a word order before it learns it.
            self.log_jumps.copy_(shares.lerp(self._jump_prior(), self.config.jump_smoothing).log())

    def _jump_prior(self) -> Tensor:
        widths = positions(2 * MAX_JUMP + 1, self.log_jumps) - MAX_JUMP
        return (-0.3 * (widths - 1).abs()).softmax(0).to(self.log_jumps.dtype)

    @staticmethod
    def _buckets(source: Ragged, target: Ragged) -> list[Tensor]:
        return buckets(torch.maximum(source.lengths, target.lengths), _CELLS_PER_BATCH)

    def _batch(self, source: Ragged, target: Ragged, hints: Ragged | None) -> _Batch:
        rows, columns = source.padded(), target.padded()
        inside = (
            length_mask(source.lengths, rows.shape[1])[:, :, None]
            & length_mask(target.lengths, columns.shape[1])[:, None]
        )
        factors = inside.to(self.log_jumps.dtype)
        if hints is not None:
            hinted = hints.padded(-1)[:, None] == positions(rows.shape[1], rows)[:, None]
            factors.masked_fill_(hinted, _HINT_FACTOR)
        cells = self.pairs.find(pack(rows[:, :, None], columns[:, None]))
        return _Batch((rows, columns), (source.lengths, target.lengths), cells, factors)

    def _log_null(self, direction: int) -> Tensor:
        return self.log_null_source if direction else self.log_null_target

    def _emissions(self, batch: _Batch, direction: int, kind: str) -> tuple[Tensor, Tensor]:
        """p(word, link) [B, given, generated] and p(word, no link) [B, generated].

        For the HMM, the position's probability is left to the trellis.
        """
        null = self.config.null_probability
        emit = lookup(self.log_translation[direction], batch.cells, -torch.inf).exp()
        is_new = (batch.words[direction] >= self.sizes[direction]).unsqueeze(2 - direction)
        emit = emit.clamp(min=_FLOOR).masked_fill(is_new, _NEW_WORD) * batch.factors
        emit = emit.transpose(1, 2) if direction else emit
        stay = lookup(self._log_null(direction), batch.words[1 - direction], -torch.inf).exp()
        given, generated = batch.lengths[direction], batch.lengths[1 - direction]
        if kind == "ibm1":
            emit = emit / given.clamp(min=1)[:, None, None]
        elif kind == "ibm2":
            rows = (positions(emit.shape[1], emit) + 0.5) / given.clamp(min=1)[:, None]
            columns = (positions(emit.shape[2], emit) + 0.5) / generated.clamp(min=1)[:, None]
            prior = (-_DIAGONAL_PULL * (rows[:, :, None] - columns[:, None]).abs()).exp()
            prior = prior * (rows < 1)[:, :, None]
            emit = emit * prior / (prior.sum(1, keepdim=True) + 1e-30)
        return emit * (1 - null), stay.clamp(min=_FLOOR) * null

    def _trellis(self, batch: _Batch, direction: int, emit: Tensor, stay: Tensor) -> Trellis:
        given, generated = batch.lengths[direction], batch.lengths[1 - direction]
        return Trellis.build(emit, stay, self.log_jumps[direction].exp(), given, generated)

    def _expect(self, batch: _Batch, kind: str) -> tuple[Tensor, Tensor]:
        """Link posteriors [2, B, I, J] and jump counts [2, widths]."""
        links, jumps = [], torch.zeros_like(self.log_jumps)
        for direction in (0, 1):
            emit, stay = self._emissions(batch, direction, kind)
            if kind == "hmm":
                shares, jumps[direction] = self._trellis(batch, direction, emit, stay).posteriors()
            else:
                shares = emit / (emit.sum(1) + stay)[:, None]
            links.append(shares.transpose(1, 2) if direction else shares)
        return torch.stack(links), jumps

    def _best_links(self, batch: _Batch, direction: int, kind: str) -> Tensor:
        emit, stay = self._emissions(batch, direction, kind)
        if kind == "hmm":
            best = self._trellis(batch, direction, emit, stay).best_path()
        else:
            best = torch.cat([stay[:, None], emit], 1).argmax(1) - 1
        links = best[:, None] == positions(emit.shape[1], emit)[:, None]
        return links.transpose(1, 2) if direction else links
