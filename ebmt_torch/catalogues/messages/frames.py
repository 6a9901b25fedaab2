"""Taking a line apart into plain texts to translate, and putting their translations back.

The plain texts are called units. The frame is the rest of the line, which is not translated: the
`&` of an accelerator key, a lone tag at either end, and the syntax of a choice between branches.
So `You have {n, plural, one {a file} other {files}}` has the units "You have {_0}", "a file" and
"files", where `{_0}` stands in for the whole choice.
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

import regex

from ebmt_torch.catalogues.messages.accelerators import with_key, without_key
from ebmt_torch.catalogues.messages.branches import Choice, choices
from ebmt_torch.catalogues.messages.marks import Mark, nesting_of, without_marks
from ebmt_torch.limits import MAX_NESTING, require_within

_STAND_IN = regex.compile(r"\{_\d+\}")  # `{_0}`
_EDGE_TAGS = r"(?:\s*(?:</?[A-Za-z0-9][^<>]{0,300}>|&nbsp;))*\s*"  # `<br/> &nbsp;`, or nothing
_LEADING_TAGS = regex.compile(_EDGE_TAGS)
_TRAILING_TAGS = regex.compile(f"(?r){_EDGE_TAGS}")  # `(?r)` searches backwards from the end
# The first `#` of `# of {a#b}`. `(*SKIP)(*FAIL)` jumps over all that is in braces.
_HASH = regex.compile(r"(\{(?:[^{}]|(?1))*\})(*SKIP)(*FAIL)|#")


class StandIns:
    """Hides parts of a text behind placeholders, which every tokeniser keeps whole.

    >>> stand_ins = StandIns("Wait %-5 d")
    >>> stand_ins.hide("%-5 d")
    '{_0}'
    >>> stand_ins.restored("Attendez {_0}")
    'Attendez %-5 d'
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._next_number = 0
        self.hidden: dict[str, str] = {}  # what each stand-in stands for

    def hide(self, part: str) -> str:
        """Give a new stand-in for `part`. It is never one that the text has already."""
        while True:
            stand_in = "{_" + str(self._next_number) + "}"
            self._next_number += 1
            if stand_in not in self._text:
                self.hidden[stand_in] = part
                return stand_in

    def restored(self, text: str) -> str:
        """Replace each stand-in with what it hides."""
        return _STAND_IN.sub(lambda match: self.hidden.get(match[0], match[0]), text)


@dataclass(frozen=True)
class Unit:
    """A plain text to translate, and the markup that was taken off it."""

    text: str
    marks: Sequence[Mark] = ()  # pairs of tags, such as <b> and </b>, with the stretch they held


@dataclass(frozen=True)
class Frame:
    """The units of one line, and how to put their translations back together.

    `fill` takes a translation of each unit, with its marks put back, and gives the whole line.
    """

    units: list[Unit]
    fill: Callable[[Sequence[str]], str]

    @staticmethod
    def around(text: str) -> "Frame":
        """Make the frame of a line that is translated whole, just as it is."""
        return Frame([Unit(text)], _only_translation)


@dataclass(frozen=True)
class Framer:
    """Takes a line apart into a `Frame`.

    >>> framer = Framer(known=set(), markers="&", is_emphasis=lambda _: False)
    >>> frame = framer("You have {n, plural, one {a file} other {files}}")
    >>> [unit.text for unit in frame.units]
    ['You have {_0}', 'a file', 'files']
    >>> frame.fill(["Vous avez {_0}", "un fichier", "des fichiers"])
    'Vous avez {n, plural, one {un fichier} other {des fichiers}}'
    """

    known: Container[str]  # the words of the source language
    markers: str  # the characters that mark accelerator keys in the memory, such as & and _
    is_emphasis: Callable[[str], bool]  # whether a `*word*` is emphasis, and not a name to copy

    def __call__(self, line: str) -> Frame:
        text, key = without_key(line, self.known, self.markers)
        frame = self._frame_of_choices(text, hash_is_number=False, depth=0)
        if key is None:
            return frame

        def fill(translations: Sequence[str]) -> str:
            return with_key(frame.fill(translations), key)

        return Frame(frame.units, fill)

    def _frame_of_markup(self, text: str) -> Frame:
        """Make one unit of a text with no choices. A lone tag at either end stays in the frame."""
        plain, marks = without_marks(text, self.is_emphasis)
        require_within(nesting_of(marks), MAX_NESTING, "nested tags", repr(text[:40]))
        may_have_tags = "<" in text or "&" in text
        if marks or not may_have_tags:
            return Frame([Unit(plain, marks)], _only_translation)

        leading = next(_LEADING_TAGS.finditer(text))[0]
        rest = text.removeprefix(leading)
        trailing = next(_TRAILING_TAGS.finditer(rest))[0]
        middle = rest.removesuffix(trailing)

        def fill(translations: Sequence[str]) -> str:
            return (leading + translations[0] + trailing).strip()

        return Frame([Unit(middle)], fill)

    def _frame_of_choices(self, text: str, hash_is_number: bool, depth: int) -> Frame:
        """Make a unit of the text around the choices, and then frame each branch in the same way.

        `hash_is_number` holds within a plural's branches, where `#` is a placeholder. `depth`
        counts the choices that `text` lies in.
        """
        text_choices = choices(text) if "{" in text else []
        nesting = depth + 1 if text_choices else depth
        require_within(nesting, MAX_NESTING, "nested choices", repr(text[:40]))
        if not text_choices and not hash_is_number:
            return self._frame_of_markup(text)

        # What a choice's stand-in hides is set in `fill`, once the branches are translated.
        stand_ins = StandIns(text)
        hidden_choices = [(choice, stand_ins.hide("")) for choice in text_choices]
        outer_text = text
        for choice, stand_in in reversed(hidden_choices):  # so that earlier offsets stay true
            outer_text = outer_text[: choice.start] + stand_in + outer_text[choice.end :]
        if hash_is_number:
            outer_text = _HASH.sub(lambda _: stand_ins.hide("#"), outer_text)

        frames = [self._frame_of_markup(outer_text)]
        for choice in text_choices:
            is_in_plural = hash_is_number or choice.hash_is_number
            for start, end in choice.branches:
                branch = text[start:end].strip()
                frames.append(self._frame_of_choices(branch, is_in_plural, depth + 1))

        def fill(translations: Sequence[str]) -> str:
            outer_translation, *branches = _fill_all(frames, translations)
            for choice, stand_in in hidden_choices:
                count = len(choice.branches)
                stand_ins.hidden[stand_in] = _translated_choice(text, choice, branches[:count])
                branches = branches[count:]
            return stand_ins.restored(outer_translation)

        units = [unit for frame in frames for unit in frame.units]
        return Frame(units, fill)


def _only_translation(translations: Sequence[str]) -> str:
    return translations[0]


def _fill_all(frames: Sequence[Frame], translations: Sequence[str]) -> list[str]:
    """Fill each frame in turn with as many of the translations as it has units."""
    texts = []
    start = 0
    for frame in frames:
        end = start + len(frame.units)
        texts.append(frame.fill(translations[start:end]))
        start = end
    return texts


def _translated_choice(text: str, choice: Choice, translations: Sequence[str]) -> str:
    """Write a choice of `text` with the same syntax, and a translation in each branch."""
    pieces = []
    copied_until = choice.start
    for (start, end), translation in zip(choice.branches, translations, strict=True):
        pieces.append(text[copied_until:start])
        pieces.append(within_spaces(text[start:end], translation))
        copied_until = end
    pieces.append(text[copied_until : choice.end])
    return "".join(pieces)


def within_spaces(source: str, translation: str) -> str:
    """Give a translation the spaces that were around its source. If either is empty, keep that.

    >>> within_spaces("  a file ", "un fichier")
    '  un fichier '
    """
    words = source.strip()
    if not words or not translation:
        return source
    return source.replace(words, translation, 1)
