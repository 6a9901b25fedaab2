"""The voice that a user wants the Chinese to mark, whatever the voice of the Japanese is.

A `voice` is a place in VOICES.
"""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.components.voice.classifier import OTHER

UNWANTED_VOICE = "is not in the voice that was asked for"

# Whole words, as a reward would also buy 被子, "quilt", or 对不起, "sorry".
_PASSIVE_WORD = re.compile("被(?![子告动害单窝褥]).{0,2}|受到|遭到?|遭受|挨.?|由")
_POTENTIAL_WORD = re.compile(
    "[不没未只]?能够?|能否|能不能|不?可以|无法|没法|没办法|难以"
    "|(?!对不起|了不起|说不定|得).[不得][了着起到见下动懂出清完住开]"
)
# These need a verb after them.
_AUXILIARY = re.compile("被|由|能够?|可以|难以|没法")
_NO_VERB = re.compile(r"[了的吗吧呢]|\W+")
_NEGATING = re.compile(".*[不没未无别难].*")
# In units of the features that count markers. The second search is for those that failed.
_FIRST_REWARD = 0.5
_SECOND_REWARD = 3.0


def markers_among(words: Sequence[str], device: torch.device) -> Tensor:
    """[words, 2]: whether each marks the passive, and whether it marks ability.

    >>> markers_among(["被", "被子", "听不懂"], torch.device("cpu")).tolist()
    [[True, False], [False, False], [False, True]]
    """
    rows = [[bool(_PASSIVE_WORD.fullmatch(x)), bool(_POTENTIAL_WORD.fullmatch(x))] for x in words]
    return torch.tensor(rows, dtype=torch.bool, device=device).reshape(len(words), 2)


def marker_rewards(voice: int, words: Sequence[str], is_second: bool, like: Tensor) -> Tensor:
    """[words, 2]: for the wanted voice's markers, or against all if none is wanted."""
    reward = _SECOND_REWARD if is_second else _FIRST_REWARD
    rewards = reward * markers_among(words, like.device)
    if voice == OTHER:
        return -rewards
    rewards[:, 1 - voice] = 0
    return rewards


def is_in_voice(voice: int, words: Sequence[str]) -> bool:
    """The search is paid for each marker, so a second one, or one with no verb, does not pass.

    >>> is_in_voice(0, ["他", "被", "骂", "了"]), is_in_voice(0, ["他", "骂", "被", "了"])
    (True, False)
    """
    if voice == OTHER:
        return not any(_PASSIVE_WORD.fullmatch(x) or _POTENTIAL_WORD.fullmatch(x) for x in words)
    pattern = (_PASSIVE_WORD, _POTENTIAL_WORD)[voice]
    places = [at for at, word in enumerate(words) if pattern.fullmatch(word)]
    if len(places) != 1:
        return False
    marker, following = [*words, "。"][places[0] : places[0] + 2]
    return not (_AUXILIARY.fullmatch(marker) and _NO_VERB.fullmatch(following))


def fault_count(voice: int, words: Sequence[str], needs_negation: bool) -> int:
    """Dropping 无法 would turn "cannot" into "does", which is worse than the wrong voice."""
    if needs_negation and not any(map(_NEGATING.fullmatch, words)):
        return 2
    return int(not is_in_voice(voice, words))
