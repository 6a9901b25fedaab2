"""The head transducer of 的, whose two dependents are a clause's body and its antecedent."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.transducers.biparse import HEAD, move_of
from ebmt_torch.models.transducers.head_transducer import HeadTransducer
from ebmt_torch.ops.hashing import hash_rows, unpack
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import group, segment_max, segment_sum
from ebmt_torch.ops.tables import RaggedTable, Resizable, empty_ids
from ebmt_torch.text.vocabulary import SPECIALS

_RELATIVISERS = 16  # the commonest translations of 的 that are kept
_DETERMINERS = 2  # the commonest words before an antecedent, such as "the" and "a"
_LONGEST = 3  # words of a relativiser
_SMOOTHING = 0.01  # added to each relativiser's count


class ClauseTransducer(Resizable):
    """Chooses how 的 is translated, and on which side the antecedent goes.

    The head transition writes 的 as a relativiser, such as "that", "in which" or nothing.

    The next reads the antecedent at +1 and writes it at beta; the last reads the body at -1 and
    writes it at -beta. They are known by the antecedent's last word and the body's first. A last
    one may read nothing and write a determiner at -1. Clauses are [N, 4]: sentence, start, the
    position of 的, end.
    """

    def __init__(self) -> None:
        super().__init__()
        self.machine = HeadTransducer()
        self.relativisers = RaggedTable()
        self.log_prior = nn.Parameter(torch.zeros(0))
        self.determiners: Tensor = empty_ids()

    @staticmethod
    def _transitions(
        source: Ragged, clauses: Tensor, head: Tensor, beta: Tensor
    ) -> Sequence[Tensor]:
        """Head, state, move and dependent, each [3, N]."""
        sentence, start, _, end = clauses.T
        noun, first = (source.values[source.offsets[sentence] + at] for at in (end - 1, start))
        states = torch.stack([torch.full_like(beta, HEAD), move_of(1, beta), move_of(-1, -beta)])
        return head.expand(3, -1), states, states.roll(-1, 0), torch.stack([noun, first, head])

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, clauses: Tensor) -> None:
        """Count the clauses whose two parts translate apart, with a few words between."""
        pairs = corpus[clauses[:, 0]]
        (_, start, de, end) = clauses.T
        owner = pairs.links.owner
        (i, j) = unpack(pairs.links.values)

        def extent(inside: Tensor) -> tuple[Tensor, Tensor]:
            low, high = (
                segment_max(s * j[inside].float(), owner[inside], len(de)) for s in (-1, 1)
            )
            return -low, high + 1

        body = extent((i >= start[owner]) & (i < de[owner]))
        noun = extent((i > de[owner]) & (i < end[owner]))
        low = torch.minimum(body[1], noun[1])
        high = torch.maximum(body[0], noun[0])
        apart = (low <= high) & (high - low <= _LONGEST)
        between = (j >= low[owner]) & (j < high[owner]) & (i != de[owner])
        rows = where_true(apart & (segment_sum(between.long(), owner, len(de)) == 0))
        lengths = (high - low)[rows].long()
        owner, rank = expand(lengths)
        tokens = pairs.target.values[(pairs.target.offsets[rows] + low[rows].long())[owner] + rank]
        words = Ragged.from_lengths(tokens, lengths).filter(tokens >= len(SPECIALS))

        head = hash_rows(words)
        beta = torch.where(noun[0] < body[0], -1, 1)[rows]
        transitions = self._transitions(corpus.source, clauses[rows], head, beta)
        self.machine.fit(*(column.flatten() for column in transitions))
        first, member = group(head)
        # What stands between the parts where they keep their order is seldom a relativiser.
        counts = torch.bincount(member[beta < 0], minlength=len(first)) + _SMOOTHING
        best = counts.argsort(descending=True, stable=True)[:_RELATIVISERS]
        self.relativisers.store(words[first[best]])
        self.log_prior = nn.Parameter((counts[best] / counts.sum()).log())
        moved = rows[(beta < 0) & (noun[0][rows] > 0)]
        before = pairs.target.values[pairs.target.offsets[moved] + noun[0][moved].long() - 1]
        kinds, counts = before[before >= len(SPECIALS)].unique(return_counts=True)
        self.determiners = kinds[counts.argsort(descending=True, stable=True)[:_DETERMINERS]]

    def forward(self, source: Ragged, clauses: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Every way through the machine: its clause, relativiser, beta and log probability."""
        count = len(self.relativisers)
        way = positions(2 * count * len(clauses), clauses)
        clause = way // max(2 * count, 1)
        choice = way // 2 % max(count, 1)
        beta = 2 * (way % 2) - 1
        head = take(hash_rows(self.relativisers.rows), choice)
        costs = self.machine(*self._transitions(source, take(clauses, clause), head, beta))
        return clause, choice, beta, take(self.log_prior, choice) + costs.sum(0)
