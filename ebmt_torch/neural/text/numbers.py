"""Whether a translation keeps its source's numbers, in digits or as the corpus spells them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from torch import Tensor, nn

from ebmt_torch.ops.tables import json_tensor, tensor_json
from ebmt_torch.text.literals import in_digits

# A separator of thousands: the comma of 2,300 or the space of 2 300.
_THOUSANDS = re.compile(r"(?<=[0-9])[\s.,'’](?=[0-9]{3}(?![0-9]))")
# A minus sign, the start of a fraction below 1, and a run of digits. So "at -0.5" gives
# ("-", "0.", "5"), and "COVID-19" gives ("", "", "19").
_DIGITS = re.compile(r"((?<![A-Za-zÀ-ÿ0-9)%.-])[-−])?((?<![0-9.,])0[.,]|(?<![\w.,)])[.,])?([0-9]+)")
_WORD = re.compile(r"[^\W\d]+(?:-[^\W\d]+)*")  # such as trente or dix-sept
_MOST_DIGITS = 2  # a longer number is seldom spelled by one word
# Take the pairs whose source has a number that their target lacks. A word may stand for it if:
_LEAST_USES = 2  # it is in at least so many of those targets,
_LEAST_SHARE = 0.5  # and in at least this share of them,
_LEAST_OWN_SHARE = 0.1  # and those are at least this share of all the targets that have it


def _numbers(text: str) -> Counter[str]:
    """Count each run of digits, with its minus sign if it has one, and without leading zeros.

    >>> sorted(_numbers("2,300 m at -05 degrees"))
    ['-5', '2300']
    """
    text = _THOUSANDS.sub("", in_digits(text))
    numbers = Counter[str]()
    for sign, point, digits in _DIGITS.findall(text):
        number = digits.lstrip("0")  # so 0 is the empty string
        if point and number:
            number = "0." + digits.rstrip("0")
        numbers["-" + number if sign else number] += 1
    return numbers


def _words(text: str) -> set[str]:
    return set(_WORD.findall(text.lower()))


class NumberWords(nn.Module):
    """Checks a translation's numbers, and learns which word may stand for one: `trente` for 30.

    >>> numbers = NumberWords()
    >>> numbers.fit([("30 days", "trente jours"), ("30 cats", "trente chats")])
    >>> numbers("30 dogs", "trente chiens"), numbers("30 dogs", "13 chiens")
    (True, False)
    >>> numbers("0.5 litres", "0,5 litre"), numbers("0.5 litres", "5 litres")
    (True, False)
    """

    def __init__(self) -> None:
        super().__init__()
        self.words: dict[str, str] = {}  # by number

    def fit(self, pairs: Iterable[tuple[str, str]]) -> None:
        """For each short number, find the word that targets mostly have where they lack it."""
        word_counts = Counter[str]()  # by word: the targets that have it
        missing_counts = Counter[str]()  # by number: the pairs whose target lacks it
        stand_ins = defaultdict[str, Counter[str]](Counter)  # by number: the words of those targets
        for source, target in pairs:
            words = _words(target)
            word_counts.update(words)
            for number in _numbers(source).keys() - _numbers(target).keys():
                missing_counts[number] += 1
                stand_ins[number].update(words)

        short_numbers = [x for x in stand_ins if len(x) <= _MOST_DIGITS and "-" not in x]
        short_numbers.sort(key=lambda number: (len(number), number))  # the smallest first
        self.words = {}
        for number in short_numbers:
            counts = stand_ins[number]
            least = max(_LEAST_USES, _LEAST_SHARE * missing_counts[number])
            # For each frequent word: the share of its uses in which it stands in for this number.
            shares = {word: n / word_counts[word] for word, n in counts.items() if n >= least}
            if not shares:
                continue
            best = max(sorted(shares), key=lambda word: shares[word] * counts[word])
            if shares[best] >= _LEAST_OWN_SHARE and best not in self.words.values():
                self.words[number] = best

    def forward(self, source: str, translation: str, others: str = "") -> bool:
        """Whether each number stands as often as in the source, and none is made up.

        `others` are other translations. A number that they have, as 6 for June, is allowed.
        """
        given = _numbers(source)
        written = _numbers(translation)
        word_counts = Counter(_WORD.findall(translation.lower()))
        # Zeros, which are the empty string, may come and go, as in 5 and 5.00.
        for number, missing in (given - written).items():
            if number and word_counts[self.words.get(number, "")] < missing:
                return False
        for number in written - given:
            is_repeated = number in given
            if number and (is_repeated or number not in _numbers(others)):
                return False
        return True

    def get_extra_state(self) -> Tensor:
        return json_tensor(self.words)

    def set_extra_state(self, state: Tensor) -> None:
        self.words = tensor_json(state)
