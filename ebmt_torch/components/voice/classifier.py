"""The maximum-entropy voice classifier (Wang, Xu, Ming, Chen, Zhang)."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ebmt_torch.models.tagging.sparse_linear import SparseLinear
from ebmt_torch.ops.optimize import minimize
from ebmt_torch.ops.ragged import Ragged

VOICES = ("passive", "potential", "other")
OTHER = VOICES.index("other")


class VoiceClassifier(nn.Module):
    """Multinomial logistic regression over rows of int64 feature keys."""

    def __init__(self) -> None:
        super().__init__()
        self.linear = SparseLinear(len(VOICES))
        self.bias = nn.Parameter(torch.zeros(len(VOICES)))

    def evidence(self, features: Ragged) -> Tensor:
        """[N, 3]: what each row's features add to the logits."""
        return self.linear.forward(self.linear.known(features))

    def forward(self, features: Ragged) -> Tensor:
        """[N, 3]: the log probabilities of passive, potential and other."""
        return (self.evidence(features) + self.bias).log_softmax(1)

    def fit(self, features: Ragged, labels: Tensor, l2: float = 0.3, balance: float = 0.0) -> None:
        """Minimise the log loss plus l2 / 2 * |w|^2. A class weighs its frequency ** -balance."""
        self.fit_beside(features, labels, l2, balance)

    def fit_beside(
        self,
        features: Ragged,
        labels: Tensor,
        l2: float,
        balance: float,
        added: Callable[[], Tensor | float] = float,
        more: Sequence[Tensor] = (),
    ) -> None:
        """`added` gives further logits, from `more` weights that are fitted too."""
        self.linear.allocate(features, len(VOICES))
        self.bias = nn.Parameter(torch.zeros_like(self.bias))
        rows = self.linear.known(features)
        weights = torch.bincount(labels, minlength=len(VOICES)).clamp(min=1) ** -float(balance)
        weights = weights / weights[labels].mean()

        def losses() -> Iterator[Tensor]:
            logits = self.linear(rows) + self.bias + added()
            yield cross_entropy(logits, labels, weights, reduction="sum")
            size = sum(x.square().sum() for x in (self.linear.weight, *more))
            # The bias is held only enough to stay finite when a class has no examples.
            yield l2 / 2 * size + 1e-3 * self.bias.square().sum()

        if len(labels):
            minimize([*self.parameters(), *more], losses, 300)
