"""A forest as a probability distribution over its derivations.

A derivation is a set of edges that together make one translation. Its score is the sum of their
scores, and its probability is proportional to exp(score). Shapes: B inputs, E edges, F features.
"""

from dataclasses import dataclass

from torch import Tensor

from ebmt_torch.ops.ragged import take
from ebmt_torch.search.forest import Hypergraph


@dataclass(frozen=True)
class ScoredForest:
    """The edges of a batch's lattices or forests. The language models take no part."""

    graph: Hypergraph
    names: tuple[str, ...]
    features: Tensor  # [E, F]
    scores: Tensor  # [E]

    @property
    def sentence(self) -> Tensor:
        """[E]: the input that each edge belongs to."""
        return take(self.graph.sentence, self.graph.head)

    def log_partition(self) -> Tensor:
        """[B]: the logsumexp of the scores of all derivations."""
        return self.graph.log_partition(self.scores)

    def marginals(self) -> Tensor:
        """[E]: the probability that a derivation takes each edge."""
        return self.graph.marginals(self.scores)
