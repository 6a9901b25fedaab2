"""A collection of weighted head transducers, one for each pair of head words.

A head transducer starts from a source word and its translation, and adds their dependents to the
left and to the right, from the inside out. A transition <q, q', w, v, alpha, beta, cost> goes from
state q to q', reads the source word w at alpha, and writes the target word v at beta.

Alpha and beta are -1 for the left of the head, +1 for its right, or 0 if w or v is empty. Each
dependent lands outside those before it. Alpha and beta together are a *move*. The transducer of
(maison, house) translates "la maison bleue" like this:

    dependent        move        source so far      target so far
    (bleue, blue)    (+1, -1)    maison bleue       blue house
    (la, the)        (-1, -1)    la maison bleue    the blue house
    none             HEAD        it stops

In the code, `head` and `dependent` are 64-bit keys of word pairs, and `state` is the head's last
move. HEAD is the move (0, 0), and serves both as the first state and as the stop. A `KeyIndex`
finds each key's row, or -1.
"""

import torch
from torch import Tensor, nn

from ebmt_torch.models.transducers.biparse import HEAD, MOVES
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup

_BACKOFF = 3.0  # Witten-Bell: the weight of the shorter context, for each distinct outcome
_ANY_DEPENDENT = 1e-4  # the probability of a dependent pair, before any is counted


class Conditional(Resizable):
    """p(outcome | context), interpolated with a given probability from a shorter context.

    This is Witten-Bell smoothing. With rest = _BACKOFF * the context's distinct outcomes:

        p(outcome | context) = (count(context, outcome) + rest * p(outcome | shorter context))
                               / (count(context) + rest)
    """

    def __init__(self) -> None:
        super().__init__()
        self.contexts = KeyIndex()
        self.events = KeyIndex()  # an event is a context with an outcome
        self.log_share = nn.Parameter(torch.zeros(0))  # by event: its count, over the denominator
        self.log_rest = nn.Parameter(torch.zeros(0))  # by context: its rest, over the denominator

    def fit(self, context: Tensor, outcome: Tensor) -> None:
        """Count observations, each of which has the key of a context and that of an outcome."""
        contexts, context_row = context.unique(return_inverse=True)
        keys = hash_columns(context, outcome)
        events, event_row, counts = keys.unique(return_inverse=True, return_counts=True)
        del keys  # there is one for each observation
        context_of_event = torch.zeros_like(events).scatter_(0, event_row, context_row)
        rest = _BACKOFF * torch.bincount(context_of_event, minlength=len(contexts))
        total = segment_sum(counts, context_of_event, len(contexts)) + rest
        self.contexts.store(contexts)
        self.events.store(events)
        self.log_share = nn.Parameter((counts / total[context_of_event]).log())
        self.log_rest = nn.Parameter((rest / total).log())

    def forward(self, context: Tensor, outcome: Tensor, shorter: Tensor | float) -> Tensor:
        """Give the probability. For a context that was never seen, that is just `shorter`."""
        event_row = self.events.find(hash_columns(context, outcome))
        share = lookup(self.log_share, event_row, -torch.inf).exp()
        rest = lookup(self.log_rest, self.contexts.find(context), 0).exp()
        return share + rest * shorter


class HeadTransducer(nn.Module):
    """The probability of a transition, as p(move | state) * p(dependent pair | move, head pair).

    Each factor backs off through shorter contexts. This is eq. 4 of Wang, Chang and Yu's paper on
    attributive clauses (see docs/paper-clauses.md).
    """

    def __init__(self) -> None:
        super().__init__()
        self.moves = nn.ModuleList(Conditional() for _ in range(2))
        self.dependents = nn.ModuleList(Conditional() for _ in range(3))

    @staticmethod
    def _contexts(head: Tensor, state: Tensor, move: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Give the keys of the move's contexts and of the dependent's, shortest first."""
        move_contexts = [state, hash_columns(head, state)]
        no_context = torch.zeros_like(move)
        dependent_contexts = [no_context, move, hash_columns(head, move)]
        return move_contexts, dependent_contexts

    def fit(self, head: Tensor, state: Tensor, move: Tensor, dependent: Tensor) -> None:
        """Count transitions. One with the move HEAD is a stop, and has no dependent."""
        move_contexts, dependent_contexts = self._contexts(head, state, move)
        for table, context in zip(self.moves, move_contexts, strict=True):
            table.fit(context, move)  # type: ignore[operator]
        has_dependent = move != HEAD
        for table, context in zip(self.dependents, dependent_contexts, strict=True):
            table.fit(context[has_dependent], dependent[has_dependent])  # type: ignore[operator]

    def forward(self, head: Tensor, state: Tensor, move: Tensor, dependent: Tensor) -> Tensor:
        """Give each transition's score, which is minus its cost.

            score = log(p(move | head, state) * p(dependent | head, move) / p(dependent))

        The division spares rare words a cost that does not depend on where they go.
        """
        move_contexts, dependent_contexts = self._contexts(head, state, move)
        move_prob: Tensor | float = 1 / MOVES
        for table, context in zip(self.moves, move_contexts, strict=True):
            move_prob = table(context, move, move_prob)

        prior = self.dependents[0](dependent_contexts[0], dependent, _ANY_DEPENDENT)
        dependent_prob = prior
        for table, context in zip(self.dependents[1:], dependent_contexts[1:], strict=True):
            dependent_prob = table(context, dependent, dependent_prob)
        lift: Tensor = (dependent_prob / prior).masked_fill(move == HEAD, 1)
        return (move_prob * lift).log()

    def stop(self, head: Tensor, state: Tensor) -> Tensor:
        """Give the log probability that each head takes no further dependent."""
        return self.forward(head, state, torch.full_like(state, HEAD), head)
