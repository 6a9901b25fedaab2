"""The HMM alignment model's dynamic programs, for one direction of a batch.

Each of J observed words comes from one of I hidden positions, or from the empty word, which keeps
the current position. Position 0 is the start and emits nothing, so tensors have I + 1 rows.
The probability of going from position k to position i depends on the width of that jump:

    p(i | k) = jumps[i - k] / (the sum of jumps[i' - k] over all positions i' of the sentence)

The batch is the last dimension, where sums over a few positions vectorise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.chain import viterbi
from ebmt_torch.ops.ragged import length_mask, positions, take_columns
from ebmt_torch.ops.semiring import precise

MAX_JUMP = 12  # longer jumps share the weight of this one


class _ForwardPass(NamedTuple):
    """What the forward algorithm leaves behind. Each list has an entry for each observed word."""

    departures: list[Tensor]  # [I+1, B]: alpha before the word, times `Trellis.scale`
    arrivals: list[Tensor]  # [I+1, B]: the part of the new alpha in which the word has a link
    totals: list[Tensor]  # [B]: the sum that the new alpha was divided by
    last_alpha: Tensor  # [I+1, B]


def _jump_index(widths: Tensor) -> Tensor:
    """The place of each width in a table of jumps, which runs from -MAX_JUMP to MAX_JUMP."""
    return widths.clamp(-MAX_JUMP, MAX_JUMP) + MAX_JUMP


@dataclass(frozen=True)
class Trellis:
    """The forward-backward and Viterbi algorithms of the HMM aligner (Vogel et al., 1996).

    p(i | k) is weights[k, i] * scale[k]. Only `scale` depends on the sentence, so one matrix
    product moves the whole batch by a step.
    """

    emit: Tensor  # [J, I+1, B]: p(real word) * p(word j | position), 0 past either length
    stay: Tensor  # [J, B]: p(empty word) * p(word j | empty word), 1 past the length
    weights: Tensor  # [I+1, I+1]: of a jump from row to column
    scale: Tensor  # [I+1, B]: 1 / the weight of all jumps that stay in the sentence
    finish: Tensor  # [I+1, B]: weight of the jump to the sentence's end
    jump_index: Tensor  # [I+1, I+1]: each jump's place in the table of jumps
    lengths: Tensor  # [B]: of the observed side

    @staticmethod
    def build(
        emit: Tensor, stay: Tensor, jumps: Tensor, hidden_lengths: Tensor, lengths: Tensor
    ) -> "Trellis":
        """Lay out the probabilities of a batch for the dynamic programs.

        `emit` is [I, J, B], and 0 past either length. `stay` is [J, B], and `jumps`
        [2 * MAX_JUMP + 1]. `hidden_lengths` and `lengths` [B] are each pair's own I and J.
        """
        emit = precise(emit)
        stay = precise(stay)
        jumps = precise(jumps)
        position = positions(len(emit) + 1, emit)
        jump_index = _jump_index(position - position[:, None])
        weights = jumps[jump_index] * (position > 0)  # no jump leads back to the start

        scale_by_length = 1 / weights.cumsum(1)[:, 1:]  # [from, hidden length - 1]
        finish_by_length = jumps[_jump_index(position + 1 - position[:, None])]  # [from, length]
        scale = take_columns(scale_by_length, (hidden_lengths - 1).clamp(min=0))
        finish = take_columns(finish_by_length, hidden_lengths)

        # A step in the padding stays where it is with probability 1, and so changes nothing.
        stay = stay.masked_fill(~length_mask(lengths, len(stay)).T, 1)
        emit = pad(emit.transpose(0, 1), (0, 0, 1, 0)).contiguous()  # adds the start's row
        return Trellis(emit, stay, weights, scale, finish, jump_index, lengths)

    @cached_property
    def _forward(self) -> _ForwardPass:
        """Run the forward algorithm.

        alpha[j, i] is the probability of writing the first j words, and then standing at i:

            alpha[0, i]     = 1 at the start, else 0
            alpha[j + 1, i] = emit[j, i] * sum over k of alpha[j, k] * p(i | k)
                              + stay[j] * alpha[j, i]

        Each alpha is divided by its sum, so that it cannot underflow.
        """
        is_start = positions(len(self.scale), self.scale) == 0
        alpha = is_start[:, None] * torch.ones_like(self.scale)
        departures = []
        arrivals = []
        totals = []
        incoming_weights = self.weights.T.contiguous()  # [to, from]
        with torch.autocast(self.emit.device.type, enabled=False):
            for emit, stay in zip(self.emit, self.stay, strict=True):
                departure = alpha * self.scale
                arrival = (incoming_weights @ departure) * emit
                alpha = torch.addcmul(arrival, alpha, stay)  # arrival + alpha * stay
                total = alpha.sum(0)
                alpha = alpha / total
                departures.append(departure)
                arrivals.append(arrival)
                totals.append(total)
        return _ForwardPass(departures, arrivals, totals, alpha)

    def log_likelihood(self) -> Tensor:
        """[B]: the logarithm of the sum over i of alpha[J, i] * finish[i], before any division."""
        forward = self._forward
        divided_out = torch.stack(forward.totals).log().sum(0)
        return divided_out + (forward.last_alpha * self.finish).sum(0).log()

    def posteriors(self, with_jumps: bool = True) -> tuple[Tensor, Tensor]:
        """Give each link's posterior [I, J, B], and the expected count of each jump width.

        This is the backward algorithm. beta[j, k] is the probability of the words after the first
        j, and of the end, for one who stands at k:

            beta[J, k] = finish[k]
            beta[j, k] = sum over i of p(i | k) * emit[j, i] * beta[j + 1, i]
                         + stay[j] * beta[j + 1, k]

            p(word j jumps from k to i) = alpha[j, k] * p(i | k) * emit[j, i] * beta[j + 1, i] / Z

        Z is the likelihood. It cancels out, as beta is divided by the same sums as alpha was.
        A link's posterior sums the last line over k. Without `with_jumps`, the counts are 0.
        """
        forward = self._forward
        beta = self.finish / (forward.last_alpha * self.finish).sum(0)
        betas = []
        landings = []
        steps = list(zip(forward.totals, self.emit, self.stay, strict=True))
        with torch.autocast(self.emit.device.type, enabled=False):
            for total, emit, stay in reversed(steps):
                later_beta = beta / total
                landing = emit * later_beta
                beta = torch.addcmul(later_beta * stay, self.weights @ landing, self.scale)
                betas.append(later_beta)
                landings.append(landing)
            betas.reverse()
            landings.reverse()

            links = torch.stack(forward.arrivals, 1) * torch.stack(betas, 1)  # [I+1, J, B]
            links = links[1:]  # no word links to the start
            counts = links.new_zeros(2 * MAX_JUMP + 1)
            if with_jumps:
                # One matrix product sums over all words and sentences: [from, to].
                traffic = torch.cat(forward.departures, 1) @ torch.cat(landings, 1).T
                expected_jumps = traffic * self.weights
                counts = counts.index_add(0, self.jump_index.flatten(), expected_jumps.flatten())
        return links, counts

    def best_path(self) -> Tensor:
        """[B, J]: each observed word's hidden position in the best alignment, or -1.

        The Viterbi algorithm runs over 2 * (I + 1) states. The first half are the positions as
        they emit a word. The second half are the same positions, held while the empty word emits.

            best[j + 1, s] = log emission[j, s] + max over r of (best[j, r] + log p(s | r))
        """
        size = len(self.weights)
        jump = (self.weights * self.scale.T[:, :, None]).log()  # [B, from, to]
        hold = torch.eye(size, device=jump.device).log().expand_as(jump)
        transitions = torch.cat([jump, hold], 2).repeat(1, 2, 1)  # both halves leave alike

        emissions = torch.cat([self.emit, self.stay[:, None].expand_as(self.emit)], 1)
        emissions = emissions.log().permute(2, 0, 1)  # [B, J, states]
        # The first word also pays for leaving the start, and the last for jumping to the end.
        emissions[:, 0] += transitions[:, 0]
        last_word = (self.lengths - 1).clamp(min=0)
        pair = positions(len(last_word), last_word)
        emissions[pair, last_word] += self.finish.T.log().repeat(1, 2)

        _, states = viterbi(emissions, transitions, self.lengths)
        is_linked = (states > 0) & (states < size)
        return torch.where(is_linked, states - 1, -1)
