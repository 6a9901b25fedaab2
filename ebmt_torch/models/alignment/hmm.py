"""The HMM alignment model's dynamic programs, for one direction of a batch.

Each observed word comes from one of I hidden positions, or from the empty word, which keeps
the current position. Position 0 is the start and emits nothing, so tensors have I + 1 rows.
The batch is the last dimension, where sums over a few positions vectorise.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.chain import viterbi
from ebmt_torch.ops.ragged import length_mask, positions, take_columns
from ebmt_torch.ops.semiring import precise

MAX_JUMP = 12  # longer jumps share the weight of this one


@dataclass(frozen=True)
class Trellis:
    """The forward-backward and Viterbi algorithms of the HMM aligner (Vogel et al., 1996)."""

    emit: Tensor  # [J, I+1, B]: p(real word) * p(word j | position), 0 past either length
    stay: Tensor  # [J, B]: p(empty word) * p(word j | empty word), 1 past the length
    weights: Tensor  # [I+1, I+1]: of a jump from row to column
    scale: Tensor  # [I+1, B]: 1 / the weight of all jumps that stay in the sentence
    finish: Tensor  # [I+1, B]: weight of the jump to the sentence's end
    widths: Tensor  # [I+1, I+1]: each jump's index in the table of weights
    lengths: Tensor  # [B]: of the observed side

    @staticmethod
    def build(
        emit: Tensor, stay: Tensor, jumps: Tensor, hidden_lengths: Tensor, lengths: Tensor
    ) -> "Trellis":
        """emit: [I, J, B], 0 past either length; stay: [J, B]; jumps: [2 * MAX_JUMP + 1]."""
        emit = precise(emit)
        stay = precise(stay)
        jumps = precise(jumps)
        place = positions(len(emit) + 1, emit)
        widths = (place - place[:, None]).clamp(-MAX_JUMP, MAX_JUMP) + MAX_JUMP
        weights = jumps[widths] * (place > 0)
        scale = take_columns(1 / weights.cumsum(1)[:, 1:], (hidden_lengths - 1).clamp(min=0))
        to_end = jumps[(place + 1 - place[:, None]).clamp(-MAX_JUMP, MAX_JUMP) + MAX_JUMP]
        stay = stay.masked_fill(~length_mask(lengths, len(stay)).T, 1)
        emit = pad(emit.transpose(0, 1), (0, 0, 1, 0)).contiguous()
        finish = take_columns(to_end, hidden_lengths)
        return Trellis(emit, stay, weights, scale, finish, widths, lengths)

    @cached_property
    def _forward(self) -> tuple[list[Tensor], list[Tensor], list[Tensor], Tensor]:
        """alpha[j+1] = (alpha[j] @ transitions) * emit[j] + alpha[j] * stay[j], kept at sum 1.

        For each step: what leaves each position, what arrives, and the sum. Then the last alpha.
        """
        alpha = (positions(len(self.scale), self.scale) == 0)[:, None] * torch.ones_like(self.scale)
        departures = []
        arrivals = []
        totals = []
        moves = self.weights.T.contiguous()
        with torch.autocast(self.emit.device.type, enabled=False):
            for emit, stay in zip(self.emit, self.stay, strict=True):
                departures.append(alpha * self.scale)
                arrivals.append((moves @ departures[-1]) * emit)
                alpha = torch.addcmul(arrivals[-1], alpha, stay)
                totals.append(alpha.sum(0))
                alpha = alpha / totals[-1]
        return departures, arrivals, totals, alpha

    def log_likelihood(self) -> Tensor:
        *_, totals, alpha = self._forward
        return torch.stack(totals).log().sum(0) + (alpha * self.finish).sum(0).log()

    def posteriors(self, with_jumps: bool = True) -> tuple[Tensor, Tensor]:
        """Link posteriors [I, J, B], and the expected count of each jump width."""
        departures, arrivals, totals, alpha = self._forward
        beta = self.finish / (alpha * self.finish).sum(0)
        betas = []
        landings = []
        with torch.autocast(self.emit.device.type, enabled=False):
            for total, emit, stay in list(zip(totals, self.emit, self.stay, strict=True))[::-1]:
                betas.append(beta / total)
                landings.append(emit * betas[-1])
                beta = torch.addcmul(betas[-1] * stay, self.weights @ landings[-1], self.scale)
            links = torch.stack(arrivals, 1).mul(torch.stack(betas[::-1], 1))[1:]
            counts = links.new_zeros(2 * MAX_JUMP + 1)
            if with_jumps:
                jumps = torch.cat(departures, 1) @ torch.cat(landings[::-1], 1).T
                counts = counts.index_add(
                    0, self.widths.flatten(), (jumps * self.weights).flatten()
                )
        return links, counts

    def best_path(self) -> Tensor:
        """[B, J]: each observed word's hidden position in the best alignment, or -1."""
        # States: I+1 positions that emit, then the same I+1 held by the empty word.
        size = len(self.weights)
        move = (self.weights * self.scale.T[:, :, None]).log()
        hold = torch.eye(size, device=move.device).log().expand_as(move)
        transitions = torch.cat([move, hold], 2).repeat(1, 2, 1)
        emissions = torch.cat([self.emit, self.stay[:, None].expand_as(self.emit)], 1)
        emissions = emissions.log().permute(2, 0, 1)
        emissions[:, 0] += transitions[:, 0]
        last = (self.lengths - 1).clamp(min=0)
        emissions[positions(len(last), last), last] += self.finish.T.log().repeat(1, 2)
        states = viterbi(emissions, transitions, self.lengths)[1]
        return torch.where((states > 0) & (states < size), states - 1, -1)
