"""A line as plain texts to translate, and the frame that their translations fill."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from itertools import count, islice

import regex

from ebmt_torch.catalogues.messages.accelerators import with_key, without_key
from ebmt_torch.catalogues.messages.branches import choices
from ebmt_torch.catalogues.messages.marks import Mark, nesting_of, without_marks
from ebmt_torch.limits import MAX_NESTING, require_within

_STAND_IN = regex.compile(r"\{_\d+\}")
_EDGE_TAGS = r"(?:\s*(?:</?[A-Za-z0-9][^<>]{0,300}>|&nbsp;))*\s*"
_LEADING = regex.compile(_EDGE_TAGS)
_TRAILING = regex.compile(f"(?r){_EDGE_TAGS}")
_HASH = regex.compile(r"(\{(?:[^{}]|(?1))*\})(*SKIP)(*FAIL)|#")


class StandIns:
    """Puts a placeholder that every tokeniser knows in the place of any text."""

    def __init__(self, text: str) -> None:
        names = (f"{{_{number}}}" for number in count())
        self._free = (name for name in names if name not in text)
        self.texts = dict[str, str]()

    def __call__(self, text: str) -> str:
        self.texts[name := next(self._free)] = text
        return name

    def restored(self, text: str) -> str:
        return _STAND_IN.sub(lambda x: self.texts.get(x[0], x[0]), text)


@dataclass(frozen=True)
class Unit:
    """A plain text to translate, and the markup that was taken off it."""

    text: str
    marks: Sequence[Mark] = ()


@dataclass(frozen=True)
class Frame:
    """The units of one line, and how to put their translations back together."""

    units: list[Unit]
    fill: Callable[[Sequence[str]], str]  # takes the units' translations, with their marks

    @staticmethod
    def around(text: str) -> "Frame":
        return Frame([Unit(text)], lambda texts: texts[0])


@dataclass(frozen=True)
class Framer:
    """Takes a line apart into a `Frame`."""

    known: Container[str]  # the source's words
    markers: str  # of accelerator keys, as the memory has them
    is_emphasis: Callable[[str], bool]

    def __call__(self, line: str) -> Frame:
        plain, key = without_key(line, self.known, self.markers)
        frame = self._branched(plain, False, 0)
        return Frame(frame.units, lambda x: with_key(frame.fill(x), key)) if key else frame

    def _marked(self, text: str) -> Frame:
        """A lone tag at either end stays there."""
        plain, marks = without_marks(text, self.is_emphasis)
        require_within(nesting_of(marks), MAX_NESTING, "nested tags", repr(text[:40]))
        if marks or not ("<" in text or "&" in text):
            return Frame([Unit(plain, marks)], lambda texts: texts[0])
        head = next(_LEADING.finditer(text))[0]
        tail = next(_TRAILING.finditer(text[len(head) :]))[0]
        inner = Unit(text[len(head) : len(text) - len(tail)])
        return Frame([inner], lambda texts: (head + texts[0] + tail).strip())

    def _branched(self, text: str, counts: bool, depth: int) -> Frame:
        """The text around its choices is one unit, in which each choice is a placeholder."""
        found = choices(text) if "{" in text else []
        require_within(depth + bool(found), MAX_NESTING, "nested choices", repr(text[:40]))
        if not found and not counts:
            return self._marked(text)
        stand_in = StandIns(text)
        outer = text
        names = [stand_in("") for _ in found]
        for choice, name in reversed(list(zip(found, names, strict=True))):
            outer = outer[: choice.start] + name + outer[choice.end :]
        outer = _HASH.sub(lambda _: stand_in("#"), outer) if counts else outer
        frames = [self._marked(outer)] + [
            self._branched(text[start:end].strip(), counts or choice.counts, depth + 1)
            for choice in found
            for start, end in choice.branches
        ]

        def fill(texts: Sequence[str]) -> str:
            rest = iter(texts)
            filled = iter([frame.fill(list(islice(rest, len(frame.units)))) for frame in frames])
            whole = next(filled)
            for choice, name in zip(found, names, strict=True):
                pieces = list[str]()
                done = choice.start
                for start, end in choice.branches:
                    pieces += text[done:start], within_spaces(text[start:end], next(filled))
                    done = end
                stand_in.texts[name] = "".join(pieces) + text[done : choice.end]
            return stand_in.restored(whole)

        return Frame([unit for frame in frames for unit in frame.units], fill)


def within_spaces(source: str, translation: str) -> str:
    """The translation, with the space that was around its source."""
    return (
        source.replace(source.strip(), translation or source.strip(), 1)
        if source.strip()
        else source
    )
