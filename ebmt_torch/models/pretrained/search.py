"""One pass of a network that searches with two beams and scores given translations.

A row is a distinct beginning of a translation. The plain beam, the guided beam and the given
translations mostly begin alike, and so share most of their rows.
"""

from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.pretrained.guide import Guide, Setting
from ebmt_torch.models.pretrained.network import Network, Rows, Steps
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import group, rank_by_segment, segment_max

_THRESHOLD = 7.0  # below its beam's best, a beginning is given up


@dataclass(frozen=True)
class Found:
    sentence: Tensor  # [C]
    outputs: Ragged  # each with the end token
    scores: Tensor  # [C, 2]: the log probability by the network alone, and as guided
    given: Tensor  # the number here of each given translation, or -1 if it was given up


@dataclass(frozen=True)
class Bounds:
    widths: Tensor  # [S, 2]: of the plain beam and the guided one
    longest: Tensor  # [S], in subwords
    stops: Tensor  # [S]: the sentence ends that an output must have, or else the expected length
    margin: Tensor  # [S]: how far a row's guided score may fall behind the best


@dataclass(frozen=True)
class _Rows:
    sentence: Tensor  # [R]
    history: Tensor  # [R, T]
    scores: Tensor  # [R, 2]
    member: Tensor  # [R, 2]: whether it is in each beam

    def __getitem__(self, rows: Tensor) -> "_Rows":
        return _Rows(*(take(column, rows) for column in vars(self).values()))


def _best_moves(rows: _Rows, totals: Tensor, widths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The row, choice and beam of the best of `totals` [R, C, 2]. `widths` is [S, 2]."""
    totals = totals.masked_fill(~rows.member[:, None], -torch.inf).flatten()
    at = where_true(totals > -torch.inf)
    choices = len(totals) // 2 // len(rows.sentence)
    beam, totals = 2 * take(rows.sentence, at // 2 // choices) + at % 2, take(totals, at)
    order, rank = rank_by_segment(totals, beam)
    floor = segment_max(totals, beam, widths.numel()) - _THRESHOLD
    at, beam = take(at, order), take(beam, order)
    at = at[(rank < take(widths.flatten(), beam)) & (take(totals, order) >= take(floor, beam))]
    return at // 2 // choices, at // 2 % choices, at % 2


def _hopeful(rows: _Rows, floor: Tensor) -> Tensor:
    """The rows whose guided score is not below their sentence's `floor`, and the plain best."""
    plain = rows.scores[:, 0].masked_fill(~rows.member[:, 0], -torch.inf)
    leads = plain == take(segment_max(plain, rows.sentence, len(floor)), rows.sentence)
    return (rows.scores[:, 1] >= take(floor, rows.sentence)) | (leads & rows.member[:, 0])


def search(
    network: Network,
    guide: Guide,
    setting: Setting,
    inputs: Rows,
    bounds: Bounds,
    given: Ragged,
    given_sentence: Tensor,
) -> Found:
    """A beam narrows with each translation that it finishes.

    A sentence's given translations stand together, and the first is never given up.
    """
    steps, widths = Steps(network, inputs), bounds.widths.clone()
    sentence, marks = positions(len(inputs), widths), widths.new_tensor(network.stops)
    start = setting.match.new_zeros(len(inputs), 2)
    rows = _Rows(sentence, sentence.new_zeros(len(inputs), 0), start, widths > 0)
    banned, script = sentence.new_tensor(network.banned), given.padded()
    running, followed = positions(len(given), sentence), given_sentence  # their numbers and rows
    finished, numbers, done = list[_Rows](), torch.full_like(given_sentence, -1), 0
    is_first = pad(given_sentence.diff() != 0, (1, 0), value=True)
    best_finished = torch.full_like(start[:, 1], -torch.inf)
    for step in count():
        log_probs = steps.logits.float().log_softmax(1).to(start)
        forced = script[running, min(step, script.shape[1] - 1)]
        forced_scores = log_probs[followed, forced]
        log_probs.index_fill_(1, banned, -torch.inf)
        lengths = torch.full_like(rows.sentence, step)
        choices = guide.choices(
            setting, rows.sentence, rows.history, lengths, log_probs, steps.states
        )
        changes, others = guide.mixer(choices.log_probs, choices.features)
        gains = torch.stack([choices.log_probs, choices.log_probs + changes], 2)
        # Networks trained on single sentences like to stop after the first of a paragraph.
        is_early = torch.isin(rows.history, marks).sum(1) < take(bounds.stops, rows.sentence)
        is_early &= step < take(setting.length, rows.sentence)
        is_barred = is_early[:, None] & (choices.tokens == network.end)
        gains.masked_fill_(is_barred[:, :, None], -torch.inf)
        open_widths = widths * (step < bounds.longest)[:, None]
        parent, choice, beam = _best_moves(rows, rows.scores[:, None] + gains, open_widths)

        is_chosen = take(choices.tokens, followed) == forced[:, None]
        change = (take(changes, followed) * is_chosen).sum(1) + take(
            others, followed
        ) * ~is_chosen.any(1)
        moves = torch.cat(
            [gains[parent, choice], torch.stack([forced_scores, forced_scores + change], 1)]
        )
        keys = pack(
            torch.cat([parent, followed]), torch.cat([choices.tokens[parent, choice], forced])
        )
        first, new = group(keys)
        parents, tokens = unpack(take(keys, first))
        member = torch.zeros_like(take(rows.member, parents))
        member[new[: len(beam)], beam] = True
        rows = _Rows(
            take(rows.sentence, parents),
            torch.column_stack([take(rows.history, parents), tokens]),
            take(rows.scores, parents) + take(moves, first),
            member,
        )

        ends, followed = tokens == network.end, new[len(beam) :]
        finished.append(rows[where_true(ends)])
        widths.index_add_(0, finished[-1].sentence, finished[-1].member.long(), alpha=-1)
        stops = take(ends, followed)
        numbers[running[stops]] = done + take(ends.cumsum(0) - 1, followed[stops])
        done += len(finished[-1].sentence)

        best_finished.scatter_reduce_(0, finished[-1].sentence, finished[-1].scores[:, 1], "amax")
        best = segment_max(rows.scores[:, 1], rows.sentence, len(inputs)).maximum(best_finished)
        goes = _hopeful(rows, best - bounds.margin)
        goes = goes.index_fill_(0, followed[take(is_first, running)], True) & ~ends
        stays = take(goes, followed)
        running, followed = running[stays], take(goes.cumsum(0) - 1, followed[stays])
        if not len(going := where_true(goes)):
            break
        rows = rows[going]
        steps.advance(take(parents, going), take(tokens, going))
    sizes = [torch.full_like(x.sentence, x.history.shape[1]) for x in finished]
    outputs = Ragged.from_lengths(
        torch.cat([x.history.flatten() for x in finished]), torch.cat(sizes)
    )
    sentence, scores = (
        torch.cat([getattr(x, name) for x in finished]) for name in ("sentence", "scores")
    )
    return Found(sentence, outputs, scores, numbers)
