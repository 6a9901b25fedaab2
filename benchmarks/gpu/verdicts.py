"""The ways in which a result may have to agree with the CPU's.

A check returns these by name. `against` takes the CPU's, and gives a verdict and its evidence.
"""

from dataclasses import dataclass

import torch

_NEGLIGIBLE = 0.01  # of the largest norm


@dataclass(frozen=True)
class Close:
    """Numbers that only rounding may move. The tolerance is a share of the largest."""

    values: torch.Tensor
    tolerance: float = 1e-3

    def against(self, cpu):
        ours, theirs = (x.values.detach().cpu().double() for x in (self, cpu))
        if ours.shape != theirs.shape or not ours.numel():
            return False, f"shapes {list(ours.shape)} and {list(theirs.shape)}"
        gaps = (ours - theirs).masked_fill(ours == theirs, 0).abs()  # equal infinities agree
        error = float(gaps.max() / theirs.nan_to_num(0, 0, 0).abs().max().clamp(min=1e-12))
        return error <= self.tolerance, f"off by {error:.1e}; {self.tolerance:.0e} allowed"


@dataclass(frozen=True)
class Near:
    """Tensors from products of few bits, in which single entries may be far off.

    Each one's error is a share of its own norm, so that a large one cannot hide a small one.
    """

    tensors: list
    tolerance: float

    def against(self, cpu):
        ours, theirs = ([x.detach().cpu().double() for x in each.tensors] for each in (self, cpu))
        if not ours or [x.shape for x in ours] != [x.shape for x in theirs]:
            return False, "their shapes differ"
        norms = torch.stack([x.norm() for x in theirs])
        gaps = torch.stack([(x - y).norm() for x, y in zip(ours, theirs, strict=True)])
        # Some gradients, as that of a key's bias, are 0 but for rounding.
        error = float((gaps / norms.clamp(min=_NEGLIGIBLE * norms.max())).max())
        return error <= self.tolerance, f"off by {error:.1e}; {self.tolerance:.0e} allowed"


@dataclass(frozen=True)
class Holds:
    """A fact about the device's side alone."""

    is_true: bool
    evidence: str

    def against(self, _cpu):
        return self.is_true, self.evidence


@dataclass(frozen=True)
class Same:
    """Choices, of which rounding may turn a few near ties."""

    rows: list
    share: float = 0.98

    def against(self, cpu):
        total = max(len(self.rows), len(cpu.rows))
        equal = sum(x == y for x, y in zip(self.rows, cpu.rows, strict=False))
        return total > 0 and equal >= self.share * total, f"{equal} of {total} equal"


@dataclass(frozen=True)
class AsGood:
    """The score of a model whose training draws other random numbers on each device."""

    score: float
    margin: float
    worst: float = -torch.inf  # what a model that is of no use scores

    def against(self, cpu):
        least = cpu.score - cpu.margin
        evidence = f"{self.score:.2f}, and {cpu.score:.2f} on the CPU; {least:.2f} allowed"
        if least <= self.worst:
            return False, f"{evidence}, which any model would pass"
        return self.score >= least, evidence
