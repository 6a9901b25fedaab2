"""The head transducer of 的, whose two dependents are a clause's body and its antecedent.

A head transducer is a small automaton that translates a head word, and then places its dependents.
A Chinese relative clause is a body, 的 and the antecedent, which is the noun that it describes. In
妈妈写 的 书 ("mother wrote", 的, "book"), the transducer may write 的 as the *relativiser* "that",
书 on its left and 妈妈写 on its right: "book that mother wrote".

A *move* reads a dependent on the side alpha of the head, and writes it on the side beta: -1 is left
and +1 right. So this example has the moves (+1, -1) for 书 and (-1, +1) for 妈妈写, and then stops.
`HeadTransducer` learns the probabilities of such moves from counts.

A `Ragged` is a flat tensor of `values` that is cut into rows; `owner` is each value's row. A word
link packs a source and a target position into one integer. `take(a, i)` is `a[i]`.
"""

from typing import NamedTuple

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


class Ways(NamedTuple):
    """W ways through the transducer. Each field is [W]."""

    clause: Tensor
    relativiser: Tensor  # a row of `relativisers`
    beta: Tensor  # -1 if the antecedent is written first, and +1 if the body is
    log_probability: Tensor


class _Transitions(NamedTuple):
    """The three steps of each of N clauses: its antecedent, its body, and the stop. All [3, N]."""

    head: Tensor
    state: Tensor
    move: Tensor
    dependent: Tensor


class _Extents(NamedTuple):
    """Where some words of each of N clauses are translated; from inf to -inf if nowhere."""

    start: Tensor  # [N], as floats
    end: Tensor


def _transitions(source: Ragged, clauses: Tensor, head: Tensor, beta: Tensor) -> _Transitions:
    """The steps of `clauses` [N, 4]. `head` [N] is the key of each one's relativiser."""
    sentence, start, _, end = clauses.T
    sentence_start = source.offsets[sentence]
    antecedent_word = source.values[sentence_start + end - 1]
    body_word = source.values[sentence_start + start]
    # A state is the previous move. HEAD is the first state, and also the move that stops.
    states = torch.stack([torch.full_like(beta, HEAD), move_of(1, beta), move_of(-1, -beta)])
    moves = states.roll(-1, 0)
    dependents = torch.stack([antecedent_word, body_word, head])
    return _Transitions(head.expand(3, -1), states, moves, dependents)


def _extents(target_places: Tensor, clause: Tensor, clause_count: int) -> _Extents:
    """The first to the last of each clause's `target_places` [links]. `clause` is [links] too."""
    places = target_places.float()
    first = -segment_max(-places, clause, clause_count)
    last = segment_max(places, clause, clause_count)
    return _Extents(first, last + 1)


class ClauseTransducer(Resizable):
    """Chooses how 的 is translated, and on which side the antecedent goes.

    The first step writes 的 as a relativiser, such as "that", "in which" or nothing. The next reads
    the antecedent at +1 and writes it at beta, and the third reads the body at -1 and writes it at
    -beta. The model sees only the antecedent's last word and the body's first.

    It also keeps the `determiners` that may be written before the antecedent. Clauses are [N, 4]:
    sentence, start, the position of 的, end.
    """

    def __init__(self) -> None:
        super().__init__()
        self.machine = HeadTransducer()
        self.relativisers = RaggedTable()
        self.log_prior = nn.Parameter(torch.zeros(0))  # of each relativiser
        self.determiners: Tensor = empty_ids()  # target words

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, clauses: Tensor) -> None:
        """Learn from the clauses whose two parts have separate translations, close together."""
        pairs = corpus[clauses[:, 0]]  # one for each clause
        _, start, de, end = clauses.T
        count = len(clauses)

        # These have a value for each link.
        clause = pairs.links.owner
        source_place, target_place = unpack(pairs.links.values)
        in_body = (source_place >= start[clause]) & (source_place < de[clause])
        in_antecedent = (source_place > de[clause]) & (source_place < end[clause])

        body = _extents(target_place[in_body], clause[in_body], count)
        antecedent = _extents(target_place[in_antecedent], clause[in_antecedent], count)
        # The target words between the two parts are the relativiser. Only 的 may link to them.
        gap_start = torch.minimum(body.end, antecedent.end)
        gap_end = torch.maximum(body.start, antecedent.start)
        has_short_gap = (gap_start <= gap_end) & (gap_end - gap_start <= _LONGEST)
        in_gap = (target_place >= gap_start[clause]) & (target_place < gap_end[clause])
        intrudes = in_gap & (source_place != de[clause])
        has_free_gap = segment_sum(intrudes.long(), clause, count) == 0
        usable = where_true(has_short_gap & has_free_gap)

        lengths = (gap_end - gap_start)[usable].long()
        first_token = pairs.target.offsets[usable] + gap_start[usable].long()
        owner, rank = expand(lengths)
        tokens = pairs.target.values[first_token[owner] + rank]
        relativisers = Ragged.from_lengths(tokens, lengths).filter(tokens >= len(SPECIALS))

        head = hash_rows(relativisers)
        beta = torch.where(antecedent.start < body.start, -1, 1)[usable]
        steps = _transitions(corpus.source, clauses[usable], head, beta)
        self.machine.fit(
            steps.head.flatten(),
            steps.state.flatten(),
            steps.move.flatten(),
            steps.dependent.flatten(),
        )
        is_swapped = beta < 0
        self._keep_relativisers(relativisers, head, is_swapped)

        has_word_before = antecedent.start[usable] > 0
        swapped = usable[is_swapped & has_word_before]
        antecedent_token = pairs.target.offsets[swapped] + antecedent.start[swapped].long()
        self._keep_determiners(pairs.target.values[antecedent_token - 1])

    def _keep_relativisers(self, relativisers: Ragged, keys: Tensor, is_swapped: Tensor) -> None:
        """Keep the commonest of the clauses' relativisers, with their log probabilities."""
        first_of_group, group_of_clause = group(keys)
        # Only swapped clauses count. In the others, the words between are seldom a relativiser.
        counts = torch.bincount(group_of_clause[is_swapped], minlength=len(first_of_group))
        counts = counts + _SMOOTHING
        best = counts.argsort(descending=True, stable=True)[:_RELATIVISERS]
        self.relativisers.store(relativisers[first_of_group[best]])
        self.log_prior = nn.Parameter((counts[best] / counts.sum()).log())

    def _keep_determiners(self, words_before: Tensor) -> None:
        """Keep the commonest of the words that stand before the antecedents."""
        words, counts = words_before[words_before >= len(SPECIALS)].unique(return_counts=True)
        best = counts.argsort(descending=True, stable=True)[:_DETERMINERS]
        self.determiners = words[best]

    def forward(self, source: Ragged, clauses: Tensor) -> Ways:
        """Every way to translate `clauses` [N, 4]: with each relativiser, and in both orders."""
        count = len(self.relativisers)
        # The ways are numbered as in three nested loops: over clauses, relativisers and orders.
        way = positions(2 * count * len(clauses), clauses)
        clause = way // max(2 * count, 1)
        relativiser = way // 2 % max(count, 1)
        beta = 2 * (way % 2) - 1
        head = take(hash_rows(self.relativisers.rows), relativiser)
        steps = _transitions(source, take(clauses, clause), head, beta)
        step_scores = self.machine(steps.head, steps.state, steps.move, steps.dependent)  # [3, W]
        log_probability = take(self.log_prior, relativiser) + step_scores.sum(0)
        return Ways(clause, relativiser, beta, log_probability)
