"""The HMM alignment model's dynamic programs, for one direction of a batch.

Each observed word comes from one of I hidden positions, or from the empty word, which keeps
the current position. Position 0 is the start and emits nothing, so tensors have I + 1 rows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.chain import viterbi
from ebmt_torch.ops.ragged import length_mask, positions
from ebmt_torch.ops.semiring import precise

MAX_JUMP = 12  # longer jumps share the weight of this one


@dataclass(frozen=True)
class Trellis:
    emit: Tensor  # [J, B, I+1]: p(real word) * p(word j | position), 0 past either length
    stay: Tensor  # [J, B, 1]: p(empty word) * p(word j | empty word), 1 past the length
    weights: Tensor  # [I+1, I+1]: of a jump from row to column
    scale: Tensor  # [B, I+1]: 1 / the weight of all jumps that stay in the sentence
    finish: Tensor  # [B, I+1]: weight of the jump to the sentence's end
    widths: Tensor  # [I+1, I+1]: each jump's index in the table of weights
    lengths: Tensor  # [B]: of the observed side

    @staticmethod
    def build(
        emit: Tensor, stay: Tensor, jumps: Tensor, hidden_lengths: Tensor, lengths: Tensor
    ) -> "Trellis":
        """emit: [B, I, J], 0 past either length; stay: [B, J]; jumps: [2 * MAX_JUMP + 1]."""
        emit, stay, jumps = precise(emit), precise(stay), precise(jumps)
        place = positions(emit.shape[1] + 1, emit)
        widths = (place - place[:, None]).clamp(-MAX_JUMP, MAX_JUMP) + MAX_JUMP
        weights = jumps[widths] * (place > 0)
        scale = 1 / weights.cumsum(1).T[hidden_lengths.clamp(min=1)]
        finish = jumps[(hidden_lengths[:, None] + 1 - place).clamp(-MAX_JUMP, MAX_JUMP) + MAX_JUMP]
        stay = stay.masked_fill(~length_mask(lengths, stay.shape[1]), 1)
        emit = pad(emit.permute(2, 0, 1), (1, 0)).contiguous()
        return Trellis(emit, stay.T[:, :, None], weights, scale, finish, widths, lengths)

    def _forward(self) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """alpha[j+1] = (alpha[j] @ transitions) * emit[j] + alpha[j] * stay[j], kept at sum 1."""
        alphas = [(positions(self.scale.shape[1], self.scale) == 0) * torch.ones_like(self.scale)]
        arrivals, totals = [], []
        with torch.autocast(self.emit.device.type, enabled=False):
            for emit, stay in zip(self.emit, self.stay, strict=True):
                arrivals.append(((alphas[-1] * self.scale) @ self.weights) * emit)
                alpha = arrivals[-1] + alphas[-1] * stay
                totals.append(alpha.sum(1, keepdim=True))
                alphas.append(alpha / totals[-1])
        return alphas, arrivals, totals

    def log_likelihood(self) -> Tensor:
        alphas, _, totals = self._forward()
        return torch.cat(totals, 1).log().sum(1) + (alphas[-1] * self.finish).sum(1).log()

    def posteriors(self) -> tuple[Tensor, Tensor]:
        """Link posteriors [B, I, J], and the expected count of each jump width."""
        alphas, arrivals, totals = self._forward()
        beta = self.finish / (alphas[-1] * self.finish).sum(1, keepdim=True)
        links, jumps = [], torch.zeros_like(self.weights)
        with torch.autocast(self.emit.device.type, enabled=False):
            for j in reversed(range(len(self.emit))):
                beta = beta / totals[j]
                links.append(arrivals[j] * beta)
                landing = self.emit[j] * beta
                jumps = jumps + (alphas[j] * self.scale).T @ landing
                beta = (landing @ self.weights.T) * self.scale + beta * self.stay[j]
        counts = jumps.new_zeros(2 * MAX_JUMP + 1)
        counts = counts.index_add(0, self.widths.flatten(), (jumps * self.weights).flatten())
        return torch.stack(links[::-1], 2)[:, 1:], counts

    def best_path(self) -> Tensor:
        """[B, J]: each observed word's hidden position in the best alignment, or -1."""
        # States: I+1 positions that emit, then the same I+1 held by the empty word.
        size = len(self.weights)
        move = (self.weights * self.scale[:, :, None]).log()
        hold = torch.eye(size, device=move.device).log().expand_as(move)
        transitions = torch.cat([move, hold], 2).repeat(1, 2, 1)
        emissions = torch.cat([self.emit, self.stay.expand_as(self.emit)], 2).log().transpose(0, 1)
        emissions[:, 0] += transitions[:, 0]
        last = (self.lengths - 1).clamp(min=0)
        emissions[positions(len(last), last), last] += self.finish.log().repeat(1, 2)
        states = viterbi(emissions, transitions, self.lengths)[1]
        return torch.where((states > 0) & (states < size), states - 1, -1)
