"""A linear-chain conditional random field, to put on top of any network.

The network gives an *emission* score for each tag at each position. Tags y[1] to y[T] then score

    start[y[1]] + the sum over t of (emission[t, y[t]] + transition[y[t - 1], y[t]]) + end[y[T]]

and their probability is exp(score) / Z, where Z sums that over all sequences. The forward
algorithm finds log Z, and the Viterbi algorithm is the same with max in place of logsumexp:

    alpha[t, tag] = emission[t, tag] + logsumexp over s of (alpha[t - 1, s] + transition[s, tag])

Under `torch.compile`, `is_traced()` is true, and a method then only declares its result's shape,
so that it runs as one operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError, require_at_least, require_choice, require_count
from ebmt_torch.ops import chain
from ebmt_torch.ops.compiling import Compilable, as_one_operator, compilable, is_traced
from ebmt_torch.ops.padding import checked_mask, describe
from ebmt_torch.ops.ragged import length_mask, positions, where_true
from ebmt_torch.ops.semiring import precise

IGNORE = -100  # the padding tag, as in torch's cross_entropy


@dataclass(frozen=True)
class Chains:
    """A batch with each row's unmasked positions moved to its front."""

    emissions: Tensor  # [B, T + 1, S], start and end scores included; so never without a column
    lengths: Tensor  # [B]
    order: Tensor  # [B, T + 1]: where each column came from

    def put_back(self, values: Tensor) -> Tensor:
        """From [B, T + 1, N] in the order of the chains to [B, T, N] in the caller's."""
        if not self.order.stride(0):  # one row stands for all, so nothing was moved
            return values[:, :-1].contiguous()
        index = self.order[:, :, None].expand_as(values)
        return torch.zeros_like(values).scatter(1, index, values)[:, :-1]


class CRF(Compilable):
    """A linear-chain conditional random field (Lafferty, McCallum and Pereira, 2001).

    Shapes: emissions are [B, T, num_tags]. Tags and masks are [B, T]. Calling the model gives the
    loss, `decode` the best tags [B, T], and `marginals` each tag's probability [B, T, num_tags].

    Masked positions are skipped wherever they stand, so their neighbours count as adjacent.
    `allowed` [num_tags + 1, num_tags + 1] says which tag may follow which: its last row stands for
    the start of a sequence, and its last column for the end.

    >>> crf = CRF.for_spans(["O", "B-PER", "I-PER"])
    >>> emissions = torch.tensor([[[0.0, 1.0, 2.0], [0.0, 0.0, 1.0]]])
    >>> crf.decode(emissions).tolist()  # a span cannot start with I-PER
    [[1, 2]]
    >>> crf(emissions, torch.tensor([[1, 0]])).backward()
    """

    def __init__(self, num_tags: int, allowed: Tensor | None = None) -> None:
        super().__init__()
        require_at_least(1, num_tags=num_tags)
        self.transitions = nn.Parameter(torch.zeros(num_tags, num_tags))  # [from, to]
        self.start_transitions = nn.Parameter(torch.zeros(num_tags))
        self.end_transitions = nn.Parameter(torch.zeros(num_tags))
        everything = torch.ones(num_tags + 1, num_tags + 1, dtype=torch.bool)
        if allowed is not None and allowed.shape != everything.shape:
            raise EbmtError(f"allowed must be {list(everything.shape)}, not {list(allowed.shape)}")
        self.allowed: Tensor = nn.Buffer(everything if allowed is None else allowed.bool())

    @classmethod
    def for_spans(cls, labels: Sequence[str]) -> "CRF":
        """A CRF that only gives well-formed BIO, BIOES or BILOU tags, such as B-PER and I-PER."""
        with_edge = [*labels, "O"]  # the start and the end of a sequence behave like O
        for label in with_edge:
            require_choice("a label's first letter", label[:1], "BIOESLU")
        must_close = any(label[:1] in "EL" for label in with_edge)

        def may_follow(first: str, second: str) -> bool:
            is_open = first[:1] in "BI"
            if second[:1] in "IEL":  # it continues a span, which must be of its own type
                return is_open and first[1:] == second[1:]
            return not (must_close and is_open)

        allowed = []
        for first in with_edge:
            allowed.append([may_follow(first, second) for second in with_edge])
        return cls(len(labels), torch.tensor(allowed))

    @compilable
    def forward(
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "mean"
    ) -> Tensor:
        """The loss: minus the log-likelihood of `tags` [B, T]. A tag of -100 counts as masked."""
        if is_traced():
            shape = self._scores_like(emissions, [len(emissions)] if reduction == "none" else [])
            inputs = {"emissions": emissions, "tags": tags, "mask": mask, "reduction": reduction}
            return as_one_operator(CRF.forward, [shape], self=self, **inputs)[0]
        require_choice("reduction", reduction, ("mean", "token_mean", "sum", "none"))
        mask = self._mask(emissions, mask)
        if not isinstance(tags, Tensor):
            raise EbmtError(f"tags must be a tensor, not {describe(tags)}")
        if tags.shape != emissions.shape[:2]:
            raise EbmtError(f"tags are {list(tags.shape)}, emissions {list(emissions.shape)}")
        chains = self.chains(emissions, mask & (tags != IGNORE))
        transitions = self.constrained_transitions()
        ordered_tags = pad(tags.long(), (0, 1)).gather(1, chains.order)
        gold = self.path_scores(chains, ordered_tags)
        losses = chain.log_partition(chains.emissions, transitions, chains.lengths) - gold
        losses = losses - losses.detach().clamp(max=0)  # rounding can leave it just under 0
        if reduction == "none":
            return losses
        if reduction == "token_mean":
            return losses.sum() / chains.lengths.sum().clamp(min=1)
        divisor = max(len(losses), 1) if reduction == "mean" else 1
        return losses.sum() / divisor

    @compilable
    def log_partition(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """[B]: the logsumexp of the scores of all tag sequences."""
        if is_traced():
            shape = self._scores_like(emissions, [len(emissions)])
            inputs = {"emissions": emissions, "mask": mask}
            return as_one_operator(CRF.log_partition, [shape], self=self, **inputs)[0]
        chains = self.chains(emissions, mask)
        return chain.log_partition(chains.emissions, self.constrained_transitions(), chains.lengths)

    @compilable
    def marginals(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """[B, T, num_tags]: each tag's probability; 0 at masked positions."""
        if is_traced():
            shape = self._scores_like(emissions, emissions.shape)
            inputs = {"emissions": emissions, "mask": mask}
            return as_one_operator(CRF.marginals, [shape], self=self, **inputs)[0]
        chains = self.chains(emissions, mask)
        transitions = self.constrained_transitions()
        return chains.put_back(chain.state_marginals(chains.emissions, transitions, chains.lengths))

    @compilable
    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """[B, T]: the best tags; -100 at masked positions."""
        if is_traced():
            shape = emissions.new_empty(emissions.shape[:2], dtype=torch.long)
            inputs = {"emissions": emissions, "mask": mask}
            return as_one_operator(CRF.decode, [shape], self=self, **inputs)[0]
        with torch.inference_mode():  # its many small steps then cost less
            chains = self.chains(emissions, mask)
            transitions = self.constrained_transitions()
            scores, path = chain.viterbi(chains.emissions, transitions, chains.lengths)
        if scores.isneginf().any():
            raise EbmtError("the constraints and the -inf emissions leave a row no tag sequence")
        tags = path.masked_fill(path < 0, IGNORE)[:, :, None]  # [B, T + 1, 1]
        return chains.put_back(tags)[:, :, 0].contiguous()

    @compilable
    def kbest(self, emissions: Tensor, k: int, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The k best tag sequences [B, k, T], and their log probabilities [B, k].

        Where a row has fewer than k, the rest are all -100 and have log probability -inf.
        """
        if is_traced():
            count, width = emissions.shape[:2]
            paths = emissions.new_empty(count, k, width, dtype=torch.long)
            shapes = [paths, self._scores_like(emissions, [count, k])]
            inputs = {"emissions": emissions, "k": k, "mask": mask}
            paths, scores = as_one_operator(CRF.kbest, shapes, self=self, **inputs)
            return paths, scores
        require_count(k=k)
        chains = self.chains(emissions, mask)
        transitions = self.constrained_transitions()
        scores, paths = chain.kbest_paths(chains.emissions, transitions, chains.lengths, k)
        total = chain.log_partition(chains.emissions, transitions, chains.lengths).nan_to_num(
            0, 0, 0
        )
        tags = chains.put_back(paths.masked_fill(paths < 0, IGNORE).transpose(1, 2))
        return tags.transpose(1, 2), scores - total[:, None]

    def constrained_transitions(self) -> Tensor:
        """[from, to]: the transition scores, with -inf where `allowed` rules one out."""
        return precise(self.transitions).masked_fill(~self.allowed[:-1, :-1], -torch.inf)

    def chains(self, emissions: Tensor, mask: Tensor | None) -> Chains:
        """Move each row's unmasked positions to its front, and add the start and end scores."""
        real = pad(self._mask(emissions, mask), (0, 1))
        lengths = real.sum(1)
        columns = positions(real.shape[1], real)
        scores = pad(precise(emissions), (0, 0, 0, 1)).contiguous()
        order = columns.expand_as(real)
        # Masked positions may hold anything, even NaN.
        scores.view(-1, scores.shape[2]).index_fill_(0, where_true(~real.flatten()), 0)
        if (real != (columns < lengths[:, None])).any():  # not just padded on the right
            order = (~real).argsort(dim=1, stable=True)
            scores = scores.gather(1, order[:, :, None].expand_as(scores))
        start = self.start_transitions.masked_fill(~self.allowed[-1, :-1], -torch.inf)
        end = self.end_transitions.masked_fill(~self.allowed[:-1, -1], -torch.inf)
        rows = positions(len(order), order)
        first = torch.zeros_like(rows)
        last = (lengths - 1).clamp(min=0)
        scores.index_put_((rows, first), start.to(scores.dtype), accumulate=True)
        scores.index_put_((rows, last), end.to(scores.dtype), accumulate=True)
        return Chains(scores, lengths, order)

    def path_scores(self, chains: Chains, tags: Tensor) -> Tensor:
        """[B]: the score of these tags [B, T + 1], which are in the order of the chains."""
        outside = ~length_mask(chains.lengths, tags.shape[1])
        tags = tags.masked_fill(outside, 0)
        count = len(self.transitions)
        unknown = (tags < 0) | (tags >= count)
        if unknown.any():
            raise EbmtError(f"tag {int(tags[unknown][0])} is not in 0..{count - 1}, nor {IGNORE}")
        transitions = self.constrained_transitions()[tags[:, :-1], tags[:, 1:]]
        transitions = pad(transitions, (1, 0))  # none leads to the first tag
        steps = chains.emissions.gather(2, tags[:, :, None])[:, :, 0] + transitions
        steps = steps.masked_fill(outside, 0)
        if steps.isneginf().any():
            row, column = steps.isneginf().nonzero()[0].tolist()
            raise EbmtError(
                f"tags[{row}, {int(chains.order[row, column])}] is ruled out by the constraints "
                "or by a -inf emission"
            )
        return steps.sum(1)

    def _scores_like(self, emissions: Tensor, shape: Sequence[int]) -> Tensor:
        """An empty tensor of this shape, with the type that scores for these emissions have."""
        dtype = torch.promote_types(emissions.dtype, self.transitions.dtype)
        return precise(emissions.new_empty(shape, dtype=dtype))

    def _mask(self, emissions: Tensor, mask: Tensor | None) -> Tensor:
        """Check the emissions and their mask. Gives the mask as booleans [B, T]."""
        count = len(self.transitions)
        if not isinstance(emissions, Tensor) or emissions.shape[2:] != (count,):
            raise EbmtError(f"emissions must be [batch, time, {count}], not {describe(emissions)}")
        return checked_mask(mask, emissions)
