"""A collection of weighted head transducers, one for each pair of head words.

A transition <q, q', w, v, alpha, beta, cost> reads w at alpha and writes v at beta. Positions
are -1, 0 or +1, and a taken square passes to the next free one outward, so each dependent lands
outside those before it. A state is a head pair with its last move; the head transition (0, 0)
leads to the first. A pair (w, v) is named by a 64-bit key, and w or v may be empty.
"""

import torch
from torch import Tensor, nn

from ebmt_torch.models.transducers.biparse import HEAD, MOVES
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup

_BACKOFF = 3.0  # Witten-Bell: the weight of the shorter context, for each distinct outcome


class Conditional(Resizable):
    """p(outcome | context), interpolated with a given probability from a shorter context."""

    def __init__(self) -> None:
        super().__init__()
        self.contexts = KeyIndex()
        self.events = KeyIndex()
        self.log_share = nn.Parameter(torch.zeros(0))  # by event
        self.log_rest = nn.Parameter(torch.zeros(0))  # by context

    def fit(self, context: Tensor, outcome: Tensor) -> None:
        contexts, row = context.unique(return_inverse=True)
        events, member, counts = hash_columns(context, outcome).unique(
            return_inverse=True, return_counts=True
        )
        owner = torch.zeros_like(events).scatter_(0, member, row)
        rest = _BACKOFF * torch.bincount(owner, minlength=len(contexts))
        total = segment_sum(counts, owner, len(contexts)) + rest
        self.contexts.store(contexts)
        self.events.store(events)
        self.log_share = nn.Parameter((counts / total[owner]).log())
        self.log_rest = nn.Parameter((rest / total).log())

    def forward(self, context: Tensor, outcome: Tensor, shorter: Tensor | float) -> Tensor:
        own = lookup(self.log_share, self.events.find(hash_columns(context, outcome)), -torch.inf)
        return own.exp() + lookup(self.log_rest, self.contexts.find(context), 0).exp() * shorter


class HeadTransducer(nn.Module):
    """Eq. 4 of the clause paper, as p(move | state) * p(dependent pair | move, head pair)."""

    def __init__(self) -> None:
        super().__init__()
        self.moves = nn.ModuleList(Conditional() for _ in range(2))
        self.dependents = nn.ModuleList(Conditional() for _ in range(3))

    @staticmethod
    def _contexts(head: Tensor, state: Tensor, move: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Of the move and of the dependent, shortest first."""
        return [state, hash_columns(head, state)], [move * 0, move, hash_columns(head, move)]

    def fit(self, head: Tensor, state: Tensor, move: Tensor, dependent: Tensor) -> None:
        """Count transitions. One with the move HEAD is a stop."""
        of_move, of_dependent = self._contexts(head, state, move)
        for table, context in zip(self.moves, of_move, strict=True):
            table.fit(context, move)  # type: ignore[operator]
        for table, context in zip(self.dependents, of_dependent, strict=True):
            table.fit(context[move != HEAD], dependent[move != HEAD])  # type: ignore[operator]

    def forward(self, head: Tensor, state: Tensor, move: Tensor, dependent: Tensor) -> Tensor:
        """Minus the cost of each transition: its log probability, less that of the dependent.

        Leaving that out spares rare words a cost that does not depend on where they go.
        """
        of_move, of_dependent = self._contexts(head, state, move)
        prob: Tensor | float = 1 / MOVES
        for table, context in zip(self.moves, of_move, strict=True):
            prob = table(context, move, prob)
        probs = [self.dependents[0](of_dependent[0], dependent, 1e-4)]
        for table, context in zip(self.dependents[1:], of_dependent[1:], strict=True):
            probs.append(table(context, dependent, probs[-1]))
        lift: Tensor = (probs[-1] / probs[0]).masked_fill(move == HEAD, 1)
        return (prob * lift).log()

    def stop(self, head: Tensor, state: Tensor) -> Tensor:
        return self.forward(head, state, torch.full_like(state, HEAD), head)
