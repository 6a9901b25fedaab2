"""One pass of a network that searches with two beams and scores given translations.

A row is a distinct beginning of a translation. The plain beam, the guided beam and the given
translations mostly begin alike, and so share most of their rows.
"""

from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.neural.backbone.steps import DecoderSteps
from ebmt_torch.neural.decoding.guide import Guide, GuideContext
from ebmt_torch.neural.evidence.datastore import extent_of
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, cells, positions, take
from ebmt_torch.ops.segments import rank_by_segment, run_starts, segment_max, segment_sum

_THRESHOLD = 7.0  # below its beam's best, a beginning is given up


@dataclass(frozen=True)
class Hypotheses:
    """The C finished translations of a search."""

    sentence: Tensor  # [C]
    outputs: Ragged  # each with the end token
    scores: Tensor  # [C, 2]: the log probability by the network alone, and as guided
    given: Tensor  # the number here of each given translation, or -1 if it was given up


@dataclass(frozen=True)
class SearchLimits:
    """The beam sizes and length limits of each of S sentences."""

    widths: Tensor  # [S, 2]: of the plain beam and the guided one
    longest: Tensor  # [S], in subwords
    stops: Tensor  # [S]: the sentence ends that an output must have, or else the expected length
    margin: Tensor  # [S]: how far a row's guided score may fall behind the best


@dataclass(frozen=True)
class _Rows:
    """R unfinished translations, each T subwords long."""

    sentence: Tensor  # [R]
    history: Tensor  # [R, T]
    scores: Tensor  # [R, 2]
    member: Tensor  # [R, 2]: whether it is in each beam


@dataclass(frozen=True)
class _Moves:
    """Ways to make a row one subword longer.

    Those that are not made are only masked, as to leave them out would wait for the device.
    """

    parent: Tensor  # [M]: the row
    token: Tensor  # [M]
    gains: Tensor  # [M, 2]
    member: Tensor  # [M, 2]: whether each beam chose it
    is_made: Tensor  # [M]


def _chosen(rows: _Rows, totals: Tensor, widths: Tensor) -> Tensor:
    """[R, C, 2]: whether each of `totals` is among its beam's best. `widths` is [S, 2]."""
    scores = totals.masked_fill(~rows.member[:, None], -torch.inf).flatten()
    beam = (2 * rows.sentence[:, None, None] + positions(2, widths)).expand_as(totals).flatten()
    order, rank = rank_by_segment(scores, beam)
    rank = torch.empty_like(rank).scatter_(0, order, rank)
    floor = segment_max(scores, beam, widths.numel()) - _THRESHOLD
    is_best = (rank < take(widths.flatten(), beam)) & (scores >= take(floor, beam))
    return (is_best & (scores > -torch.inf)).view_as(totals)


def _merged(*parts: _Moves) -> tuple[_Moves, Tensor]:
    """The moves by row and token, of which equal ones are made once; and where each one went."""
    columns = [torch.cat(x) for x in zip(*(vars(part).values() for part in parts), strict=True)]
    moves = _Moves(*columns)
    keys = pack(moves.parent, moves.token).masked_fill(~moves.is_made, -1)
    ordered, order = keys.sort(stable=True)
    parent, token, gains, member, is_made = (take(column, order) for column in columns)
    merged = _Moves(parent, token, gains, member, is_made & run_starts(ordered))
    return merged, torch.searchsorted(ordered, keys)


class _Search:
    """The state between two steps. Each step reads from the device once."""

    def __init__(
        self,
        network: Network,
        guide: Guide,
        setting: GuideContext,
        bounds: SearchLimits,
        given: Ragged,
        given_sentence: Tensor,
    ) -> None:
        self.guide = guide
        self.setting = setting
        self.bounds = bounds
        self.widths = bounds.widths.clone()
        self.script = given.padded()
        sentence = positions(len(self.widths), self.widths)
        start = setting.match.new_zeros(len(sentence), 2)
        self.rows = _Rows(sentence, sentence.new_zeros(len(sentence), 0), start, self.widths > 0)
        self.extent = [0, len(sentence) - 1, 1]
        self.stops, self.banned = map(sentence.new_tensor, (network.stops, network.banned))
        self.finished = list[_Rows]()
        self.best_finished = torch.full_like(start[:, 1], -torch.inf)
        # For each given translation: its row, whether it still has one, and its number at the end.
        self.followed = given_sentence
        self.is_running = given_sentence >= 0
        self.numbers = torch.full_like(given_sentence, -1)
        self.is_first = pad(given_sentence.diff() != 0, (1, 0), value=True)

    def _moves(self, step: int, logits: Tensor, states: Tensor) -> tuple[_Moves, _Moves]:
        """Those of the beams, and those of the given translations."""
        rows = self.rows
        setting = self.setting
        followed = self.followed
        log_probs = logits.float().log_softmax(1).to(rows.scores)
        forced = self.script[:, min(step, self.script.shape[1] - 1)]
        forced_scores = cells(log_probs, followed, forced)
        log_probs.index_fill_(1, self.banned, -torch.inf)
        lengths = torch.full_like(rows.sentence, step)
        choices = self.guide.choices(
            setting, rows.sentence, rows.history, lengths, log_probs, states, self.extent
        )
        changes, others = self.guide.mixer(choices.log_probs, choices.features)
        gains = torch.stack([choices.log_probs, choices.log_probs + changes], 2)
        # Networks trained on single sentences like to stop after the first of a paragraph.
        stops = (rows.history[:, :, None] == self.stops).sum((1, 2))
        is_early = stops < take(self.bounds.stops, rows.sentence)
        is_early &= step < take(setting.length, rows.sentence)
        is_barred = is_early[:, None] & (choices.tokens == setting.end)
        gains.masked_fill_(is_barred[:, :, None], -torch.inf)
        widths = self.widths * (step < self.bounds.longest)[:, None]
        member = _chosen(rows, rows.scores[:, None] + gains, widths).flatten(0, 1)
        parent = positions(len(member), member) // choices.tokens.shape[1]
        own = _Moves(parent, choices.tokens.flatten(), gains.flatten(0, 1), member, member.any(1))

        is_choice = take(choices.tokens, followed) == forced[:, None]
        change = (take(changes, followed) * is_choice).sum(1)
        change += take(others, followed) * ~is_choice.any(1)
        gains = torch.stack([forced_scores, forced_scores + change], 1)
        in_no_beam = torch.zeros_like(gains, dtype=torch.bool)
        return own, _Moves(followed, forced, gains, in_no_beam, self.is_running)

    def _hopeful(self, sentence: Tensor, scores: Tensor, member: Tensor, ends: Tensor) -> Tensor:
        """The moves whose guided score is within the margin of the best, and the plain best."""
        plain, guided = scores.unbind(1)
        self.best_finished.scatter_reduce_(
            0, sentence, guided.masked_fill(~ends, -torch.inf), "amax"
        )
        best = segment_max(guided, sentence, len(self.widths)).maximum(self.best_finished)
        plain = plain.masked_fill(~member[:, 0], -torch.inf)
        leads = plain == take(segment_max(plain, sentence, len(best)), sentence)
        return (guided >= take(best - self.bounds.margin, sentence)) | (leads & member[:, 0])

    def step(self, step: int, logits: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Make the next rows, and return the parent and the last token of each."""
        own, forced = self._moves(step, logits, states)
        moves, places = _merged(own, forced)
        followed = places[len(own.parent) :]
        sentence = take(self.rows.sentence, moves.parent)
        scores = take(self.rows.scores, moves.parent) + moves.gains
        scores.masked_fill_(~moves.is_made[:, None], -torch.inf)
        ends = moves.is_made & (moves.token == self.setting.end)
        goes = self._hopeful(sentence, scores, moves.member, ends)
        goes |= segment_sum((self.is_first & self.is_running).long(), followed, len(goes)) > 0
        goes &= moves.is_made & ~ends

        done = sum(len(x.sentence) for x in self.finished)
        numbers = done + take(ends.cumsum(0) - 1, followed)
        self.numbers = torch.where(self.is_running & take(ends, followed), numbers, self.numbers)
        self.is_running = self.is_running & take(goes, followed)
        self.followed = take(goes.cumsum(0) - 1, followed) * self.is_running

        counts = torch.stack([ends.sum(), goes.sum()])
        extent = extent_of(sentence, goes, len(self.widths))
        ended, going, *self.extent = torch.cat([counts, extent]).tolist()
        order = (2 * ends + goes).argsort(descending=True, stable=True)[: ended + going]
        parent = take(moves.parent, order)
        token = take(moves.token, order)
        history = torch.column_stack([take(self.rows.history, parent), token])
        columns = take(sentence, order), history, take(scores, order), take(moves.member, order)
        finished = _Rows(*(column[:ended].clone() for column in columns))
        self.finished.append(finished)
        self.widths.index_add_(0, finished.sentence, finished.member.long(), alpha=-1)
        self.rows = _Rows(*(column[ended:] for column in columns))
        return parent[ended:], token[ended:]

    def found(self) -> Hypotheses:
        parts = self.finished
        sizes = torch.cat([torch.full_like(x.sentence, x.history.shape[1]) for x in parts])
        outputs = Ragged.from_lengths(torch.cat([x.history.flatten() for x in parts]), sizes)
        sentence = [x.sentence for x in parts]
        scores = [x.scores for x in parts]
        return Hypotheses(torch.cat(sentence), outputs, torch.cat(scores), self.numbers)


def search(
    network: Network,
    guide: Guide,
    setting: GuideContext,
    inputs: Rows,
    bounds: SearchLimits,
    given: Ragged,
    given_sentence: Tensor,
) -> Hypotheses:
    """A beam narrows with each translation that it finishes.

    A sentence's given translations stand together, and the first is never given up.
    """
    steps = DecoderSteps(network, inputs)
    state = _Search(network, guide, setting, bounds, given, given_sentence)
    for step in count():
        parents, tokens = state.step(step, steps.logits, steps.states)
        if not len(parents):
            break
        steps.advance(parents, tokens)
    return state.found()
