"""The ways in which a result may have to agree with the CPU's.

A check returns these by name. `against` takes the CPU's, and gives a verdict and its evidence.
"""

from dataclasses import dataclass

import torch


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

    def against(self, cpu):
        evidence = f"{self.score:.2f}, and {cpu.score:.2f} on the CPU; {self.margin} less allowed"
        return self.score >= cpu.score - self.margin, evidence
