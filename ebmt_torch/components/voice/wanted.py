"""The voice that a user wants the Chinese to mark, whatever the voice of the Japanese is.

A *marker* is a word that shows a voice: 被 for the passive, as in 他被骂了, "he was scolded", or
能, "can", for the potential. The search is rewarded for the wanted markers, and its best
translations are then checked. If the best one fails, there is a *second search* with a larger
reward. A `voice` is a place in VOICES: 0 for passive, 1 for potential and 2 for other.
"""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.components.voice.classifier import OTHER, VOICES

UNWANTED_VOICE = "is not in the voice that was asked for"

# These match whole words, or else 被子, "quilt", and 对不起, "sorry", would be rewarded too.
# The first matches 被, 被人, "by someone", and 受到, "receive".
_PASSIVE_WORD = re.compile("被(?![子告动害单窝褥]).{0,2}|受到|遭到?|遭受|挨.?|由")
# It matches 不能, "cannot", 可以, "may", and 听不懂, "cannot understand".
_POTENTIAL_WORD = re.compile(
    "[不没未只]?能够?|能否|能不能|不?可以|无法|没法|没办法|难以"
    "|(?!对不起|了不起|说不定|得).[不得][了着起到见下动懂出清完住开]"
)
_AUXILIARY = re.compile(
    "被|由|能够?|可以|难以|没法"
)  # a marker that needs a verb after it, as 能够
_NO_VERB = re.compile(r"[了的吗吧呢]|\W+")  # a particle or punctuation, as 了 or 。
_NEGATING = re.compile(".*[不没未无别难].*")  # a word with a negating character, as 无法, "cannot"
# The feature's value for each marker, in the first search and in the second.
_FIRST_REWARD = 0.5
_SECOND_REWARD = 3.0


def markers_among(words: Sequence[str], device: torch.device) -> Tensor:
    """[words, 2]: whether each marks the passive, and whether it marks ability.

    >>> markers_among(["被", "被子", "听不懂"], torch.device("cpu")).tolist()
    [[True, False], [False, False], [False, True]]
    """
    rows = []
    for word in words:
        marks_passive = bool(_PASSIVE_WORD.fullmatch(word))
        marks_potential = bool(_POTENTIAL_WORD.fullmatch(word))
        rows.append([marks_passive, marks_potential])
    return torch.tensor(rows, dtype=torch.bool, device=device).reshape(len(words), 2)


def marker_rewards(voice: int, words: Sequence[str], is_second: bool, like: Tensor) -> Tensor:
    """[words, 2]: a reward for the wanted voice's markers, or a penalty for all if it is other."""
    reward = _SECOND_REWARD if is_second else _FIRST_REWARD
    rewards = reward * markers_among(words, like.device)
    if voice == OTHER:
        return -rewards
    unwanted_voice = 1 - voice
    rewards[:, unwanted_voice] = 0
    return rewards


def is_in_voice(voice: int, words: Sequence[str]) -> bool:
    """Whether the words have just one marker of this voice, or none at all if it is other.

    The search is paid for each marker, so a second one, or one with no verb, must not pass.
    Below, "he was scolded" passes, but not with 被 after its verb 骂, "scold".

    >>> is_in_voice(0, ["他", "被", "骂", "了"]), is_in_voice(0, ["他", "骂", "被", "了"])
    (True, False)
    """
    if voice == OTHER:
        return not any(_PASSIVE_WORD.fullmatch(x) or _POTENTIAL_WORD.fullmatch(x) for x in words)
    pattern = _PASSIVE_WORD if VOICES[voice] == "passive" else _POTENTIAL_WORD
    places = [place for place, word in enumerate(words) if pattern.fullmatch(word)]
    if len(places) != 1:
        return False
    place = places[0]
    if not _AUXILIARY.fullmatch(words[place]):
        return True
    return place + 1 < len(words) and not _NO_VERB.fullmatch(words[place + 1])


def fault_count(voice: int, words: Sequence[str], needs_negation: bool) -> int:
    """2 if a translation has lost its negation, else 1 if it is not in the voice, and else 0.

    Dropping 无法 would turn "cannot" into "does", which is worse than the wrong voice.
    """
    if needs_negation and not any(_NEGATING.fullmatch(word) for word in words):
        return 2
    return 0 if is_in_voice(voice, words) else 1
