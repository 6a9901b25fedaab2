"""A CRF whose emissions are sums of sparse feature weights, as in CRF++ and CRFsuite."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.models.tagging.sparse_linear import SparseLinear
from ebmt_torch.ops.chain import expected_counts
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.optimize import minimize
from ebmt_torch.ops.ragged import Ragged, buckets, length_mask, positions, take

_TOKENS_PER_BATCH = 1 << 15  # in training
_TOLERANCE = 2e-7  # training stops at a step that lowers the loss of a token by less
TAGGED_PER_BATCH = 1 << 14  # tokens; tagging keeps pointers or paths, which training does not


class FeatureCrf(nn.Module):
    """A CRF over sparse binary features.

    `features` has a row of int64 keys for each token; `lengths` cuts tokens into sentences.
    """

    def __init__(self, crf: CRF) -> None:
        super().__init__()
        self.crf = crf
        self.linear = SparseLinear(len(crf.transitions))

    def forward(self, features: Ragged, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The padded emissions and their mask, for the methods of `crf`."""
        scores: Tensor = self.linear(self.linear.known(features))
        mask = length_mask(lengths, int(lengths.max()) if len(lengths) else 0)
        return scores.new_zeros(*mask.shape, scores.shape[1]).index_put((mask,), scores), mask

    def fit(
        self,
        features: Ragged,
        tags: Ragged,
        l2: float,
        steps: int,
        min_count: int = 1,
        transitions: bool = True,
    ) -> None:
        """Minimise the summed loss plus l2 * |w|^2, which is CRFsuite's c2."""
        self.linear.allocate(features, len(self.crf.transitions), min_count)
        rows = self.linear.known(features)
        weight = self.linear.weight
        # Summing over each feature's tokens is much faster than autograd's scatter.
        feature, order = rows.values.sort(stable=True)
        users = Ragged.from_owners(take(rows.owner, order), feature, len(weight))
        tokens = tags.with_values(positions(len(tags.values), tags.values))
        budget = _TOKENS_PER_BATCH * growth(weight.device)
        batches = [tokens[part] for part in buckets(tags.lengths, budget, 1)]
        moves = list(self.crf.parameters()) if transitions else []
        parameters = [weight, *moves]

        def losses() -> Iterator[Tensor]:
            loss, slopes = self._loss_and_slopes(rows, users, tags.values, batches, moves)
            linear = loss.new_zeros(())  # it adds the gradient, and nothing to the value
            for each, slope in zip(parameters, slopes, strict=True):
                values = each.detach().flatten()
                loss += l2 * torch.dot(values, values)
                slope = slope.flatten().add_(values, alpha=2 * l2)
                linear = linear + torch.dot(each.flatten(), slope)
            yield (loss + (linear - linear.detach())) / len(tags.values)

        minimize(parameters, losses, steps, _TOLERANCE)

    def _loss_and_slopes(
        self,
        rows: Ragged,
        users: Ragged,
        tags: Tensor,
        batches: list[Ragged],
        moves: list[nn.Parameter],
    ) -> tuple[Tensor, list[Tensor]]:
        """The summed loss, and its gradients in the features' weights and in the `moves`."""
        scores = _bag_sums(rows, self.linear.weight.detach())  # [tokens, tags]
        score_slopes = torch.zeros_like(scores)
        move_slopes = [torch.zeros_like(move) for move in moves]
        total = scores.new_zeros(())
        for batch in batches:
            batch_scores = take(scores, batch.values).requires_grad_()
            loss = self._loss(batch_scores, tags, batch)
            batch_slopes, *parts = torch.autograd.grad(loss, [batch_scores, *moves])
            score_slopes.index_copy_(0, batch.values, batch_slopes)
            for move_slope, part in zip(move_slopes, parts, strict=True):
                move_slope += part
            total += loss.detach()
        return total, [_bag_sums(users, score_slopes), *move_slopes]

    def _loss(self, scores: Tensor, tags: Tensor, tokens: Ragged) -> Tensor:
        """The value and gradient of `crf`'s summed loss, by the faster `expected_counts`."""
        at = tokens.padded()
        emissions = tokens.with_values(scores).padded_vectors()
        chains = self.crf.chains(emissions, length_mask(tokens.lengths, at.shape[1]))
        moves = self.crf.constrained_transitions()
        total, states, counts = expected_counts(chains.emissions, moves, chains.lengths)
        linear = (states * chains.emissions.nan_to_num(0, 0, 0)).sum()
        linear = linear + (counts * self.crf.transitions).sum()
        gold = self.crf.path_scores(chains, torch.cat([tags[at], at[:, :1]], 1)).sum()
        return total + (linear - linear.detach()) - gold


def _bag_sums(bags: Ragged, table: Tensor) -> Tensor:
    return embedding_bag(bags.values, table, bags.offsets[:-1], mode="sum")
