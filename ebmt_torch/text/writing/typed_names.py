"""Latin names amid another script, as in "由Erlend E. Aasland编写", spelled as in the source.

The Chinese means "written by Erlend E. Aasland". The models write words in lower case, and a corpus
in such a script says little about the case and spaces of Latin ones. So the longest run of tokens
that has the same letters as a run of the source takes over that run's spelling. The two sides may
have cut the name into different tokens:

    source tokens           by    Erlend    E.        Aasland
    translation's words     由    erlend    e    .    aasland    编写
    the letters of both           erlende.aasland

A `Sentence` has its tokens as `words` in lower case and as `surfaces` as they are written, and
`spaced` says whether a space comes before each. `CONTINUATION` is the ## that starts a later piece
of a word.
"""

from typing import NamedTuple

import regex

from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import Sentence

_LATIN = regex.compile(r"[\p{Latin}0-9][\p{Latin}0-9.'+-]*")  # erlend, e. or c++


class _Name(NamedTuple):
    length: int  # in tokens of the translation
    typed: str  # as the source has it


_NO_NAME = _Name(0, "")


def _has_word(sentence: Sentence, position: int) -> bool:
    """Whether there is a token at this position, and it is not a literal such as a number."""
    return position < len(sentence) and sentence.words[position] not in KINDS


def _shared_name(text: Sentence, start: int, source: Sentence, source_start: int) -> _Name:
    """The longest name that starts at these two places.

    The side with fewer letters so far reads its next token, until the two disagree.
    """
    name = _NO_NAME
    letters = ""
    source_letters = ""
    end = start
    source_end = source_start
    while letters.startswith(source_letters) or source_letters.startswith(letters):
        is_same = letters != "" and letters == source_letters
        # The source's first word has a capital anyway, so it is no name by itself.
        is_past_first_word = source_end > 1
        if is_same and is_past_first_word and _LATIN.fullmatch(text.words[end - 1]):
            name = _Name(end - start, source[source_start:source_end].text)
        if len(letters) <= len(source_letters):
            if not _has_word(text, end):
                break
            letters += text.words[end].removeprefix(CONTINUATION)
            end += 1
        else:
            if not _has_word(source, source_end):
                break
            source_letters += source.surfaces[source_end].lower().removeprefix(CONTINUATION)
            source_end += 1
    if len(name.typed.lower()) != len(name.typed):  # as with İ, so it cannot be cut by length
        return _NO_NAME
    return name


def _longest_name(text: Sentence, start: int, source: Sentence) -> _Name:
    """The longest name that starts at this token, from anywhere in the source."""
    longest = _NO_NAME
    if _LATIN.fullmatch(text.words[start]):
        for source_start in range(len(source)):
            name = _shared_name(text, start, source, source_start)
            if name.length > longest.length:
                longest = name
    return longest


def with_typed_names(text: Sentence, source: Sentence) -> Sentence:
    """Give the Latin names of a translation the case and spaces that they have in its source."""
    surfaces = list(text.surfaces)
    spaced = list(text.spaced)
    start = 0
    while start < len(text):
        name = _longest_name(text, start, source)
        offset = 0  # in the characters of the typed name
        for position in range(start, start + name.length):
            is_spaced = name.typed[offset] == " "
            if is_spaced:
                offset += 1
            if position > start:
                spaced[position] = is_spaced
            width = len(text.words[position].removeprefix(CONTINUATION))
            surfaces[position] = name.typed[offset : offset + width]
            offset += width
        start += max(name.length, 1)
    return Sentence(text.words, surfaces, spaced)
