"""A CRF whose emissions are sums of sparse feature weights, as in CRF++ and CRFsuite.

A token has features such as "the word is 'Paris'" and "the word before is 'in'", each named by an
int64 key. Every feature has a weight for each tag. A token's *emission* for a tag is the sum of its
features' weights, and `CRF` adds the scores of going from tag to tag. A `Ragged` holds rows of
unequal length end to end in `values`, and `owner` gives each value's row.

Training is by L-BFGS on the whole corpus. The gradients are worked out by hand, as that is much
faster, and are handed to autograd by a *surrogate*: the sum of each input times its gradient.
Adding `surrogate - surrogate.detach()` to a loss leaves its value, and gives it that gradient.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.models.tagging.sparse_linear import SparseLinear
from ebmt_torch.ops.chain import expected_counts
from ebmt_torch.ops.growth import gpu_batch_factor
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
        """Give the padded emissions [B, T, tags] and their mask, for the methods of `crf`."""
        scores: Tensor = self.linear(self.linear.known(features))  # [tokens, tags]
        longest = int(lengths.max()) if len(lengths) else 0
        mask = length_mask(lengths, longest)
        emissions = scores.new_zeros(*mask.shape, scores.shape[1]).index_put((mask,), scores)
        return emissions, mask

    def fit(
        self,
        features: Ragged,
        tags: Ragged,
        l2: float,
        steps: int,
        min_count: int = 1,
        transitions: bool = True,
    ) -> None:
        """Minimise the summed loss plus l2 * |w|^2, which is CRFsuite's c2.

        Features seen fewer than `min_count` times get no weight. Without `transitions`, only the
        features' weights are trained.
        """
        self.linear.allocate(features, len(self.crf.transitions), min_count)
        weight = self.linear.weight
        features_by_token = self.linear.known(features)
        # Summing over each feature's tokens is much faster than autograd's scatter.
        feature, order = features_by_token.values.sort(stable=True)
        token = take(features_by_token.owner, order)
        tokens_by_feature = Ragged.from_owners(token, feature, len(weight))

        sentences = tags.with_values(positions(len(tags.values), tags.values))  # rows of tokens
        budget = _TOKENS_PER_BATCH * gpu_batch_factor(weight.device)
        batches = [sentences[rows] for rows in buckets(tags.lengths, budget, 1)]
        crf_parameters = list(self.crf.parameters()) if transitions else []
        parameters = [weight, *crf_parameters]

        def losses() -> Iterator[Tensor]:
            loss, gradients = self._loss_and_gradients(
                features_by_token, tokens_by_feature, tags.values, batches, crf_parameters
            )
            surrogate = loss.new_zeros(())
            for parameter, gradient in zip(parameters, gradients, strict=True):
                values = parameter.detach().flatten()
                loss += l2 * torch.dot(values, values)
                gradient = gradient.flatten().add_(values, alpha=2 * l2)
                surrogate = surrogate + torch.dot(parameter.flatten(), gradient)
            yield (loss + (surrogate - surrogate.detach())) / len(tags.values)

        minimize(parameters, losses, steps, _TOLERANCE)

    def _loss_and_gradients(
        self,
        features_by_token: Ragged,
        tokens_by_feature: Ragged,
        tags: Tensor,
        batches: list[Ragged],
        crf_parameters: list[nn.Parameter],
    ) -> tuple[Tensor, list[Tensor]]:
        """Give the summed loss, and its gradients in the features' weights and `crf_parameters`."""
        scores = _bag_sums(features_by_token, self.linear.weight.detach())  # [tokens, tags]
        score_gradients = torch.zeros_like(scores)
        crf_gradients = [torch.zeros_like(parameter) for parameter in crf_parameters]
        total = scores.new_zeros(())
        for batch in batches:
            batch_scores = take(scores, batch.values).requires_grad_()
            loss = self._loss(batch_scores, tags, batch)
            of_scores, *of_crf = torch.autograd.grad(loss, [batch_scores, *crf_parameters])
            score_gradients.index_copy_(0, batch.values, of_scores)
            for gradient, batch_gradient in zip(crf_gradients, of_crf, strict=True):
                gradient += batch_gradient
            total += loss.detach()
        weight_gradient = _bag_sums(tokens_by_feature, score_gradients)
        return total, [weight_gradient, *crf_gradients]

    def _loss(self, scores: Tensor, tags: Tensor, sentences: Ragged) -> Tensor:
        """Give `crf`'s summed loss and its gradient, by the faster `expected_counts`.

        The loss is log Z less the gold path's score. The gradient of log Z in a score is the
        expected count of what it scores: a tag at a position, or a transition.
        """
        tokens = sentences.padded()  # [B, T]
        emissions = sentences.with_values(scores).padded_vectors()
        chains = self.crf.chains(emissions, length_mask(sentences.lengths, tokens.shape[1]))
        transitions = self.crf.constrained_transitions()
        log_z, tag_counts, transition_counts = expected_counts(
            chains.emissions, transitions, chains.lengths
        )
        surrogate = (tag_counts * chains.emissions.nan_to_num(0, 0, 0)).sum()
        surrogate = surrogate + (transition_counts * self.crf.transitions).sum()
        gold_tags = torch.cat([tags[tokens], tokens[:, :1]], 1)  # chains have one unused column
        gold = self.crf.path_scores(chains, gold_tags).sum()
        return log_z + (surrogate - surrogate.detach()) - gold


def _bag_sums(bags: Ragged, table: Tensor) -> Tensor:
    """For each row of `bags`, add up the rows of `table` that it lists."""
    return embedding_bag(bags.values, table, bags.offsets[:-1], mode="sum")
