"""One pass of a network that searches with two beams and scores given translations.

The *plain* beam ranks by the network's log probability. The *guided* beam ranks by that as the
`Guide` corrects it. At each step, the guide lists some likely next subwords, its *choices*, and
changes their scores by evidence from stored sentence pairs, which `context` holds. The *given*
translations come from another system, and are followed subword by subword just to score them.

A *row* is a distinct beginning of a translation, and a *move* makes a row one subword longer. The
two beams and the given translations mostly begin alike, and so share most of their rows. Each step
lists the moves of all three, merges the equal ones, and drops those that have fallen behind. With
beams of width 1 at the row "the", three moves may give just two rows for the network to run:

    the plain beam          the + cat   ->  row "the cat", in the plain beam
    the guided beam         the + dog   ->  row "the dog", in the guided beam
    given "the dog barks"   the + dog   ->  that same row

Shapes: S sentences, R rows, C choices for a row, M moves and G given translations. A last axis of
size 2 is (plain, guided). `take(values, index)` is `values[index]`, and a `Ragged` holds rows of
subwords without padding. `segment_max(values, group, count)` gives the maximum of each group, and
`pack` makes one sortable key of two integers.
"""

from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.neural.backbone.steps import DecoderSteps
from ebmt_torch.neural.decoding.guide import Guide, GuideContext, Shortlist
from ebmt_torch.neural.evidence.datastore import extent_of
from ebmt_torch.ops.growth import cache_step
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, cells, positions, take
from ebmt_torch.ops.segments import rank_by_segment, run_starts, segment_max, segment_sum

_THRESHOLD = 7.0  # nats; so far below its beam's best, a beginning is given up
_ROWS_PER_SOFTMAX = 8  # so that their logits stay in a CPU's cache


@dataclass(frozen=True)
class Hypotheses:
    """The N finished translations of a search."""

    sentence: Tensor  # [N]
    outputs: Ragged  # each with the end token
    scores: Tensor  # [N, 2]: the log probability by the network alone, and as guided
    given: Tensor  # [G]: the number here of each given translation, or -1 if it was given up


@dataclass(frozen=True)
class SearchLimits:
    """The beam sizes and length limits of each of S sentences."""

    widths: Tensor  # [S, 2]: of the plain beam and the guided one
    longest: Tensor  # [S], in subwords
    stops: Tensor  # [S]: an output with fewer sentence ends may not end before its expected length
    margin: Tensor  # [S]: how far a row's guided score may fall behind the best


@dataclass(frozen=True)
class _Rows:
    """R beginnings of translations, each T subwords long."""

    sentence: Tensor  # [R]
    history: Tensor  # [R, T]: the subwords so far
    scores: Tensor  # [R, 2]
    in_beam: Tensor  # [R, 2]

    def copy_before(self, end: int) -> "_Rows":
        """Copies the first rows, so that keeping them does not keep the others in memory."""
        return _Rows(
            self.sentence[:end].clone(),
            self.history[:end].clone(),
            self.scores[:end].clone(),
            self.in_beam[:end].clone(),
        )

    def starting_from(self, start: int) -> "_Rows":
        return _Rows(
            self.sentence[start:], self.history[start:], self.scores[start:], self.in_beam[start:]
        )


@dataclass(frozen=True)
class _Moves:
    """Ways to make a row one subword longer.

    Moves that are not made stay in the tensors with `is_made` false. To remove them, the host would
    have to wait for the device to count them.
    """

    parent: Tensor  # [M]: the row
    token: Tensor  # [M]
    gains: Tensor  # [M, 2]: what it adds to the row's scores
    in_beam: Tensor  # [M, 2]: whether each beam chose it
    is_made: Tensor  # [M]


def _is_in_beam(rows: _Rows, totals: Tensor, widths: Tensor) -> Tensor:
    """[R, C, 2]: whether each move, by its `totals` [R, C, 2], is among the best of each beam.

    `widths` [S, 2] says how many moves each beam may choose.
    """
    # A beam can only go on from its own rows.
    scores = totals.masked_fill(~rows.in_beam[:, None], -torch.inf).flatten()
    # Sentence s has the beams 2s and 2s + 1.
    beam_of_row = 2 * rows.sentence[:, None, None] + positions(2, widths)  # [R, 1, 2]
    beam = beam_of_row.expand_as(totals).flatten()

    order, sorted_rank = rank_by_segment(scores, beam)
    rank = torch.empty_like(sorted_rank).scatter_(0, order, sorted_rank)  # within its beam
    fits_width = rank < take(widths.flatten(), beam)
    least_score = segment_max(scores, beam, widths.numel()) - _THRESHOLD
    is_near_best = scores >= take(least_score, beam)
    is_possible = scores > -torch.inf
    return (fits_width & is_near_best & is_possible).view_as(totals)


def _merged(beam_moves: _Moves, given_moves: _Moves) -> tuple[_Moves, Tensor]:
    """Sorts all moves by row and token. Of equal moves, only the first is still made.

    It also gives the place [G] of the move that now stands for each of `given_moves`.
    """
    parent = torch.cat([beam_moves.parent, given_moves.parent])
    token = torch.cat([beam_moves.token, given_moves.token])
    gains = torch.cat([beam_moves.gains, given_moves.gains])
    in_beam = torch.cat([beam_moves.in_beam, given_moves.in_beam])
    is_made = torch.cat([beam_moves.is_made, given_moves.is_made])

    keys = pack(parent, token).masked_fill(~is_made, -1)
    # The sort is stable, so a beam's move comes first and keeps its place in that beam.
    sorted_keys, order = keys.sort(stable=True)
    merged = _Moves(
        parent=take(parent, order),
        token=take(token, order),
        gains=take(gains, order),
        in_beam=take(in_beam, order),
        is_made=take(is_made, order) & run_starts(sorted_keys),
    )
    given_keys = keys[len(beam_moves.parent) :]
    return merged, torch.searchsorted(sorted_keys, given_keys)


class _Search:
    """The state between two steps. Each step reads from the device once."""

    def __init__(
        self,
        network: Network,
        guide: Guide,
        context: GuideContext,
        limits: SearchLimits,
        given: Ragged,
        given_sentence: Tensor,
    ) -> None:
        self.guide = guide
        self.context = context
        self.limits = limits
        self.widths = limits.widths.clone()  # they shrink as translations finish

        # Each sentence starts with one empty row.
        sentence_count = len(self.widths)
        sentence = positions(sentence_count, self.widths)
        history = sentence.new_zeros(sentence_count, 0)
        scores = context.match.new_zeros(sentence_count, 2)
        self.rows = _Rows(sentence, history, scores, in_beam=self.widths > 0)
        # For the datastore: the first and the last sentence with rows, and the most that one has.
        self.extent = [0, sentence_count - 1, 1]
        self.stop_tokens = sentence.new_tensor(network.stops)  # such as the full stop
        self.banned_tokens = sentence.new_tensor(network.banned)
        self._table = scores.new_empty(0, 0)  # see `_log_probs`
        self.finished: list[_Rows] = []  # a part for each step
        self.best_finished = torch.full_like(scores[:, 1], -torch.inf)  # [S]: a guided score

        self.given_tokens = given.padded()  # [G, T]
        self.given_row = given_sentence  # [G]: the row that each has reached
        self.given_is_running = given_sentence >= 0  # [G]: neither finished nor given up
        self.given_number = torch.full_like(given_sentence, -1)  # [G]: among the finished
        self.given_is_first = pad(given_sentence.diff() != 0, (1, 0), value=True)  # of its sentence

    def _may_not_end(self, step: int) -> Tensor:
        """[R]: whether a row has both too few sentence ends and too few subwords.

        Networks that were trained on single sentences like to stop after the first of a paragraph.
        """
        rows = self.rows
        stop_counts = (rows.history[:, :, None] == self.stop_tokens).sum((1, 2))
        lacks_stops = stop_counts < take(self.limits.stops, rows.sentence)
        is_short = step < take(self.context.expected_length, rows.sentence)
        return lacks_stops & is_short

    def _beam_moves(self, step: int, choices: Shortlist, changes: Tensor) -> _Moves:
        """Lists a move for each of the guide's choices, whose scores it `changes` [R, C]."""
        rows = self.rows
        gains = torch.stack([choices.log_probs, choices.log_probs + changes], 2)  # [R, C, 2]
        ends_early = self._may_not_end(step)[:, None] & (choices.tokens == self.context.end)
        gains.masked_fill_(ends_early[:, :, None], -torch.inf)

        has_room = step < self.limits.longest  # [S]
        widths = self.widths * has_room[:, None]  # 0 at the length limit
        in_beam = _is_in_beam(rows, rows.scores[:, None] + gains, widths).flatten(0, 1)
        choice_count = choices.tokens.shape[1]
        return _Moves(
            parent=positions(len(in_beam), in_beam) // choice_count,
            token=choices.tokens.flatten(),
            gains=gains.flatten(0, 1),
            in_beam=in_beam,
            is_made=in_beam.any(1),
        )

    def _log_probs(self, logits: Tensor) -> Tensor:
        """Normalises the logits [R, V], in memory that every step uses again.

        A new table of this size would cost more than the arithmetic, as the system must clear it.
        """
        if len(self._table) < len(logits):
            self._table = self.rows.scores.new_empty(2 * len(logits), logits.shape[1])
        log_probs = self._table[: len(logits)]
        step = cache_step(_ROWS_PER_SOFTMAX, logits.device)
        for rows, their_logits in zip(log_probs.split(step), logits.split(step), strict=True):
            rows.copy_(their_logits.float().log_softmax(1))
        return log_probs

    def _moves(self, step: int, logits: Tensor, states: Tensor) -> tuple[_Moves, _Moves]:
        """Gives the moves of the beams, and the one move of each given translation."""
        rows = self.rows
        given_row = self.given_row
        log_probs = self._log_probs(logits)  # [R, V]
        last_column = self.given_tokens.shape[1] - 1
        given_token = self.given_tokens[:, min(step, last_column)]  # [G]
        # A given translation may have a banned subword, so it is scored before the ban.
        given_log_prob = cells(log_probs, given_row, given_token)
        log_probs.index_fill_(1, self.banned_tokens, -torch.inf)

        lengths = torch.full_like(rows.sentence, step)
        choices = self.guide.choices(
            self.context, rows.sentence, rows.history, lengths, log_probs, states, self.extent
        )
        # The guide changes the score of each choice [R, C], and that of all other subwords [R].
        choice_changes, other_changes = self.guide.mixer(choices.log_probs, choices.features)
        beam_moves = self._beam_moves(step, choices, choice_changes)

        is_given_token = take(choices.tokens, given_row) == given_token[:, None]  # [G, C]
        change_if_listed = (take(choice_changes, given_row) * is_given_token).sum(1)
        change_if_unlisted = take(other_changes, given_row) * ~is_given_token.any(1)
        change = change_if_listed + change_if_unlisted  # one of the two is 0
        gains = torch.stack([given_log_prob, given_log_prob + change], 1)
        in_no_beam = torch.zeros_like(gains, dtype=torch.bool)
        given_moves = _Moves(given_row, given_token, gains, in_no_beam, self.given_is_running)
        return beam_moves, given_moves

    def _is_promising(self, sentence: Tensor, scores: Tensor, in_beam: Tensor) -> Tensor:
        """[M]: whether a move is within the margin of the guided best, or leads the plain beam."""
        sentence_count = len(self.widths)
        plain, guided = scores.unbind(1)
        best_guided = segment_max(guided, sentence, sentence_count).maximum(self.best_finished)
        is_within_margin = guided >= take(best_guided - self.limits.margin, sentence)

        in_plain_beam = in_beam[:, 0]
        plain = plain.masked_fill(~in_plain_beam, -torch.inf)
        best_plain = segment_max(plain, sentence, sentence_count)
        leads_plain_beam = in_plain_beam & (plain == take(best_plain, sentence))
        return is_within_margin | leads_plain_beam

    def _follow_given(self, given_move: Tensor, ends: Tensor, goes_on: Tensor) -> None:
        """Notes what became of each given translation, which made the move `given_move` [G].

        The moves that end become hypotheses, and those that go on become rows, both in their order.
        """
        finished_before = sum(len(part.sentence) for part in self.finished)
        number = finished_before + take(ends.cumsum(0) - 1, given_move)
        has_ended = self.given_is_running & take(ends, given_move)
        self.given_number = torch.where(has_ended, number, self.given_number)
        self.given_is_running = self.given_is_running & take(goes_on, given_move)
        next_row = take(goes_on.cumsum(0) - 1, given_move)
        self.given_row = next_row * self.given_is_running  # the others point harmlessly at row 0

    def step(self, step: int, logits: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Makes the next rows, and returns the parent and the last token of each.

        `logits` [R, V] and `states` [R, H] are the network's, for the present rows.
        """
        beam_moves, given_moves = self._moves(step, logits, states)
        moves, given_move = _merged(beam_moves, given_moves)
        sentence = take(self.rows.sentence, moves.parent)
        scores = take(self.rows.scores, moves.parent) + moves.gains
        scores.masked_fill_(~moves.is_made[:, None], -torch.inf)

        # Each move ends its translation, goes on, or is dropped.
        ends = moves.is_made & (moves.token == self.context.end)
        final_scores = scores[:, 1].masked_fill(~ends, -torch.inf)
        self.best_finished.scatter_reduce_(0, sentence, final_scores, "amax")
        goes_on = self._is_promising(sentence, scores, moves.in_beam)
        # A sentence's first given translation goes on whatever its score.
        must_go_on = self.given_is_first & self.given_is_running  # [G]
        goes_on |= segment_sum(must_go_on.long(), given_move, len(goes_on)) > 0
        goes_on &= moves.is_made & ~ends
        self._follow_given(given_move, ends, goes_on)

        # This is the step's one read from the device.
        counts = torch.stack([ends.sum(), goes_on.sum()])
        extent = extent_of(sentence, goes_on, len(self.widths))
        ended_count, going_count, *self.extent = torch.cat([counts, extent]).tolist()

        # Put the moves that end first, then those that go on, and cut off the dropped ones.
        priority = 2 * ends + goes_on
        kept = priority.argsort(descending=True, stable=True)[: ended_count + going_count]
        parent = take(moves.parent, kept)
        token = take(moves.token, kept)
        longer_rows = _Rows(
            sentence=take(sentence, kept),
            history=torch.column_stack([take(self.rows.history, parent), token]),
            scores=take(scores, kept),
            in_beam=take(moves.in_beam, kept),
        )
        finished = longer_rows.copy_before(ended_count)
        self.finished.append(finished)
        # A beam narrows by one for each translation that it finishes.
        self.widths.index_add_(0, finished.sentence, finished.in_beam.long(), alpha=-1)
        self.rows = longer_rows.starting_from(ended_count)
        return parent[ended_count:], token[ended_count:]

    def hypotheses(self) -> Hypotheses:
        """Joins the translations that finished at each step."""
        parts = self.finished
        lengths = [torch.full_like(part.sentence, part.history.shape[1]) for part in parts]
        subwords = [part.history.flatten() for part in parts]
        return Hypotheses(
            sentence=torch.cat([part.sentence for part in parts]),
            outputs=Ragged.from_lengths(torch.cat(subwords), torch.cat(lengths)),
            scores=torch.cat([part.scores for part in parts]),
            given=self.given_number,
        )


def search(
    network: Network,
    guide: Guide,
    context: GuideContext,
    inputs: Rows,
    limits: SearchLimits,
    given: Ragged,
    given_sentence: Tensor,
) -> Hypotheses:
    """Translates the `inputs` with both beams, and scores the `given` translations on the way.

    `given_sentence` [G] says which input each of those translates. A sentence's given translations
    must stand together, and its first one is never given up.
    """
    decoder = DecoderSteps(network, inputs)
    state = _Search(network, guide, context, limits, given, given_sentence)
    for step in count():
        parents, tokens = state.step(step, decoder.logits, decoder.states)
        if not len(parents):
            break
        decoder.advance(parents, tokens)
    return state.hypotheses()
