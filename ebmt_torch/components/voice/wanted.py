"""The voice that a user wants the Chinese to mark, whatever the voice of the Japanese is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.voice.classifier import OTHER
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import lookup

UNWANTED_VOICE = "is not in the voice that was asked for"

# Whole words, as a reward would also buy 被子, "quilt", or 对不起, "sorry".
_PASSIVE_WORD = re.compile("被(?![子告动害单窝褥]).{0,2}|受到|遭到?|遭受|挨.?|由")
_POTENTIAL_WORD = re.compile(
    "[不没未只]?能够?|能否|能不能|不?可以|无法|没法|没办法|难以"
    "|(?!对不起|了不起|说不定|得).[不得][了着起到见下动懂出清完住开]"
)
# In units of the features that count markers. The second search is for those that failed.
_FIRST_REWARD = 1.0
_SECOND_REWARD = 3.0


def markers_among(words: Sequence[str], device: torch.device) -> Tensor:
    """[words, 2]: whether each marks the passive, and whether it marks ability.

    >>> markers_among(["被", "被子", "听不懂"], torch.device("cpu")).tolist()
    [[True, False], [False, False], [False, True]]
    """
    rows = [[bool(_PASSIVE_WORD.fullmatch(x)), bool(_POTENTIAL_WORD.fullmatch(x))] for x in words]
    return torch.tensor(rows, dtype=torch.bool, device=device).reshape(len(words), 2)


@dataclass(frozen=True)
class WantedVoice:
    """`voice` is a place in VOICES, and `markers` [V, 2] are by target word."""

    voice: int
    markers: Tensor

    def _marks(self, words: Tensor) -> Tensor:
        """[words, 2]."""
        return torch.stack([lookup(column, words, False) for column in self.markers.T], 1)

    def rewards(self, words: Tensor, is_second_search: bool) -> Tensor:
        """[words, 2]: for the wanted voice's markers, or against all if none is wanted."""
        reward = _SECOND_REWARD if is_second_search else _FIRST_REWARD
        rewards = reward * self._marks(words)
        if self.voice == OTHER:
            return -rewards
        rewards[:, 1 - self.voice] = 0
        return rewards

    def is_missed(self, texts: Ragged) -> Tensor:
        """For each text. A second marker is a miss too, as the search is paid for each."""
        counts = segment_sum(self._marks(texts.values).long(), texts.owner, len(texts))
        if self.voice == OTHER:
            return counts.any(1)
        return counts[:, self.voice] != 1
