"""The maximum-entropy voice classifier, and the voice of rules (Wang, Xu, Ming, Chen, Zhang)."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad

from ebmt_torch.models.extraction import SOURCE, Occurrences
from ebmt_torch.models.sparse_linear import SparseLinear
from ebmt_torch.ops.optimize import minimize
from ebmt_torch.ops.ragged import Ragged, take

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
        self.linear.allocate(features, len(VOICES))
        self.bias = nn.Parameter(torch.zeros_like(self.bias))
        rows = self.linear.known(features)
        weights = torch.bincount(labels, minlength=len(VOICES)).clamp(min=1) ** -float(balance)
        weights = weights / weights[labels].mean()

        def losses() -> Iterator[Tensor]:
            yield cross_entropy(self.linear(rows) + self.bias, labels, weights, reduction="sum")
            # The bias is held only enough to stay finite when a class has no examples.
            yield l2 / 2 * self.linear.weight.square().sum() + 1e-3 * self.bias.square().sum()

        if len(labels):
            minimize(self.parameters(), losses, 300)


@dataclass(frozen=True)
class VoiceEvidence:
    """The classifier's logits for a corpus, kept in parts so that a rule can take its share."""

    predicate: Tensor  # [pairs, 2]: the root chunk's tokens, start and end; (0, 0) for none
    root_logits: Tensor  # [pairs, 3]: the bias and F1
    token_logits: Tensor  # [tokens, 3]: the F2 of each dependent, at its last token
    offsets: Tensor  # [pairs + 1], into the tokens
    gapless: bool  # whether rules without gaps carry voice too

    def of_rules(self, found: Occurrences) -> Tensor:
        """[N, 3]. A rule over the predicate gets its F1, and the F2 within its gaps (§3.3-3.4)."""
        pair, spans = found.pair.long(), found.spans[:, :, SOURCE].long()
        start, end = take(self.predicate, pair).T
        covers = (spans[:, 0, 0] < end) & (spans[:, 0, 1] > start)
        running = pad(self.token_logits.double().cumsum(0), (0, 0, 1, 0))
        within = running[take(self.offsets, pair)[:, None, None] + spans].diff(dim=2)[:, :, 0]
        if self.gapless:  # all that is known of the sentence, since the input's voice knows it too
            context = take(running[self.offsets].diff(dim=0), pair)
        else:
            context, covers = within[:, 1:].sum(1), covers & (spans[:, 1, 1] > 0)
        chances = (take(self.root_logits, pair) + context.float()).softmax(1)
        return torch.where(covers[:, None], chances, chances.new_tensor([0.0, 0.0, 1.0]))
