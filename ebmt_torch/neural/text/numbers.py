"""Whether a translation keeps its source's numbers, in digits or as the memory spells them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from torch import Tensor, nn

from ebmt_torch.ops.tables import json_tensor, tensor_json
from ebmt_torch.text.literals import in_digits

_THOUSANDS = re.compile(r"(?<=[0-9])[\s.,'’](?=[0-9]{3}(?![0-9]))")
_DIGITS = re.compile(r"((?<![A-Za-zÀ-ÿ0-9)%.-])[-−](?:0?[.,])?)?([0-9]+)")
_WORD = re.compile(r"[^\W\d]+(?:-[^\W\d]+)*")
_MOST_DIGITS = 2  # one word would not tell a longer number
_LEAST_USES = 2  # of a word in place of a number, for it to count as that number
_LEAST_SHARE = 0.5  # of the pairs that lack the number, that must have the word
_LEAST_OWN_SHARE = 0.1  # of the word's own uses, that must be in those pairs


def _numbers(text: str) -> Counter[str]:
    """Each run of digits, with its minus sign if it has one."""
    found = _DIGITS.findall(_THOUSANDS.sub("", in_digits(text)))
    return Counter("-" * bool(sign) + digits.lstrip("0") for sign, digits in found)


def _words(text: str) -> set[str]:
    return set(_WORD.findall(text.lower()))


class NumberWords(nn.Module):
    """The word that mostly stands where a number is missing, as `trente` does for 30."""

    def __init__(self) -> None:
        super().__init__()
        self.words: dict[str, str] = {}

    def fit(self, pairs: Iterable[tuple[str, str]]) -> None:
        uses = Counter[str]()
        losses = Counter[str]()
        instead = defaultdict[str, Counter[str]](Counter)
        for source, target in pairs:
            uses.update(words := _words(target))
            for number in _numbers(source).keys() - _numbers(target).keys():
                losses[number] += 1
                instead[number].update(words)
        self.words = {}
        for number in sorted(
            (x for x in instead if len(x) <= _MOST_DIGITS and "-" not in x),
            key=lambda x: (len(x), x),
        ):
            counts = instead[number]
            least = max(_LEAST_USES, _LEAST_SHARE * losses[number])
            shares = {x: n / uses[x] for x, n in counts.items() if n >= least}
            best = max(sorted(shares), key=lambda x: shares[x] * counts[x], default="")
            if best and shares[best] >= _LEAST_OWN_SHARE and best not in self.words.values():
                self.words[number] = best

    def forward(self, source: str, translation: str, others: str = "") -> bool:
        """Whether each number stands as often as in the source, and none is made up.

        `others` are other translations. They may show that a word, such as June, gives a number.
        """
        given = _numbers(source)
        written = _numbers(translation)
        uses = Counter(_WORD.findall(translation.lower()))
        is_spelled = (uses[self.words.get(x, "")] >= n for x, n in (given - written).items() if x)
        new = {x for x in written - given if x and (x in given or x not in _numbers(others))}
        return all(is_spelled) and not new

    def get_extra_state(self) -> Tensor:
        return json_tensor(self.words)

    def set_extra_state(self, state: Tensor) -> None:
        self.words = tensor_json(state)
