"""The weights that turn named features into one score."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.semiring import precise


class LogLinear(nn.Module):
    """A log-linear model: the score is the weighted sum of named features (Och and Ney, 2002).

    >>> model = LogLinear({"lm": 1.0, "words": -0.5})
    >>> model(torch.tensor([-3.0, 4.0])).item()
    -5.0
    """

    def __init__(self, weights: Mapping[str, float]) -> None:
        super().__init__()
        self.names = tuple(weights)
        self.weight = nn.Parameter(torch.tensor(list(weights.values())))

    def forward(self, features: Tensor, names: Sequence[str] | None = None) -> Tensor:
        """Scores [...] for features [..., F]: all of the model's, or those in `names`."""
        weight = self.weight if names is None else self.weight[self.columns(names)]
        with torch.autocast(features.device.type, enabled=False):
            return precise(features).to(weight.dtype) @ weight

    def columns(self, names: Sequence[str]) -> Tensor:
        """Give the index of each of these features in `weight`."""
        unknown = [name for name in names if name not in self.names]
        if unknown:
            raise EbmtError(
                f"the feature {unknown[0]!r} has no weight here; its component must list it in "
                "`weights`"
            )
        columns = [self.names.index(name) for name in names]
        return torch.tensor(columns, dtype=torch.long, device=self.weight.device)

    def as_dict(self) -> dict[str, float]:
        return dict(zip(self.names, self.weight.tolist(), strict=True))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={weight:.3f}" for name, weight in self.as_dict().items())
