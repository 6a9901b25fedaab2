"""Whether a translation keeps its source's numbers, in digits or as the memory spells them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from torch import Tensor, nn

from ebmt_torch.ops.tables import json_tensor, tensor_json

_THOUSANDS = re.compile(r"(?<=[0-9])[\s.,'’](?=[0-9]{3}(?![0-9]))")
_WORD = re.compile(r"[^\W\d]+(?:-[^\W\d]+)*")
_MOST_DIGITS = 2  # one word would not tell a longer number
_LEAST_USES, _LEAST_SHARE, _LEAST_OWN_SHARE = 2, 0.5, 0.1


def _numbers(text: str) -> set[str]:
    return {x.lstrip("0") for x in re.findall("[0-9]+", _THOUSANDS.sub("", text))}


def _words(text: str) -> set[str]:
    return set(_WORD.findall(text.lower()))


class NumberWords(nn.Module):
    """The word that mostly stands where a number is missing, as `trente` does for 30."""

    def __init__(self) -> None:
        super().__init__()
        self.words: dict[str, str] = {}

    def fit(self, pairs: Iterable[tuple[str, str]]) -> None:
        uses, losses, instead = (
            Counter[str](),
            Counter[str](),
            defaultdict[str, Counter[str]](Counter),
        )
        for source, target in pairs:
            uses.update(words := _words(target))
            for number in _numbers(source) - _numbers(target):
                losses[number] += 1
                instead[number].update(words)
        self.words = {}
        for number in sorted(
            (x for x in instead if len(x) <= _MOST_DIGITS), key=lambda x: (len(x), x)
        ):
            counts = instead[number]
            least = max(_LEAST_USES, _LEAST_SHARE * losses[number])
            shares = {x: n / uses[x] for x, n in counts.items() if n >= least}
            best = max(sorted(shares), key=lambda x: shares[x] * counts[x], default="")
            if best and shares[best] >= _LEAST_OWN_SHARE and best not in self.words.values():
                self.words[number] = best

    def forward(self, source: str, translation: str) -> bool:
        lost = _numbers(source) - _numbers(translation)
        return not lost or {self.words.get(x) for x in lost} <= _words(translation)

    def get_extra_state(self) -> Tensor:
        return json_tensor(self.words)

    def set_extra_state(self, state: Tensor) -> None:
        self.words = tensor_json(state)
