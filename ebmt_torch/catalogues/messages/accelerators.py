"""Accelerator keys: the letter that chooses a menu item, as in `Sa&ve`, `_Delete` and `保存(&S)`.

The marker before the letter would break the word for a translator. So it is taken off the source,
and then put on a suitable letter of the translation.
"""

import unicodedata
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import regex

from ebmt_torch.text.literals import offsets_outside_literals, split_literals

_BRACKETED = regex.compile(r" ?\((?P<marker>[&_])(?P<letter>[A-Za-z0-9])\)")  # `(&S)`
# `Sa&ve` or `_Delete`
_MARKED_WORD = regex.compile(r"(?P<before>\p{L}*)(?P<marker>[&_])(?P<after>[\p{L}\p{N}]\p{L}*)")
_ENDING = regex.compile(r"(?:\.\.\.|[…:：?？])?\s*$")  # the `...` of `Save...`, or nothing
_MOST_WORDS = 12  # a longer text is no label of a menu or a button


@dataclass(frozen=True)
class Key:
    """An accelerator key: its marker, such as &, and its letter."""

    marker: str
    letter: str


class KeylessPair(NamedTuple):
    """A source and its translation, without their accelerator keys."""

    source: str
    target: str
    marker: str  # empty if they had no keys


def _marked_word(text: str) -> regex.Match[str] | None:
    """Find the word with a marker, if the text is a short label and has just one.

    Literals such as URLs and `&amp;` do not count. But `_Delete` does, though it passes for an
    identifier.
    """
    if "&" not in text and "_" not in text:
        return None
    words: list[regex.Match[str]] = []
    start = 0
    for piece, literal_kind in split_literals(text):
        end = start + len(piece)
        is_simple_name = literal_kind == "<identifier>" and _MARKED_WORD.fullmatch(piece)
        if literal_kind is None or is_simple_name:
            words += _MARKED_WORD.finditer(text, start, end)
        start = end
    if len(words) == 1 and len(text.split()) <= _MOST_WORDS:
        return words[0]
    return None


def _without_marker(text: str, word: regex.Match[str]) -> str:
    return text[: word.start("marker")] + text[word.end("marker") :]


def without_key(text: str, known: Container[str], markers: str) -> tuple[str, Key | None]:
    """Give a text without its key, and the key. `R&D` and `file_name` have none.

    `known` has the words of the text's language, and `markers` are those that the memory uses.

    >>> without_key("Sa&ve all", known={"save"}, markers="&")
    ('Save all', Key(marker='&', letter='v'))
    """
    bracketed = _BRACKETED.search(text)
    if bracketed:
        return _BRACKETED.sub("", text, count=1), Key(bracketed["marker"], bracketed["letter"])
    word = _marked_word(text)
    if word is None:
        return text, None

    before, marker, after = word.groups()
    plain_word = before + after
    is_known = plain_word.lower() in known
    is_capitalised = plain_word.istitle()
    marker_is_first = not before
    if marker == "&":
        is_within_word = after[0].islower() and (is_known or is_capitalised)
        is_key = marker_is_first or is_within_word
    else:  # names in code have underscores too, so more evidence is needed
        is_like_label = is_capitalised and (is_known or marker_is_first)
        is_key = is_like_label or (is_known and "_" in markers)
    if not is_key:
        return text, None
    return _without_marker(text, word), Key(marker, after[0])


def pair_without_keys(source: str, target: str) -> KeylessPair:
    """Take the keys off a pair, if both sides have one.

    >>> pair_without_keys("&Save...", "保存(&S)...")
    KeylessPair(source='Save...', target='保存...', marker='&')
    """
    unchanged = KeylessPair(source, target, "")
    source_word = _marked_word(source)
    if source_word is None:
        return unchanged
    before, marker, after = source_word.groups()
    is_copied_name = bool(before) and source_word[0] in target  # such as file_name
    is_abbreviation = before.isupper() and after.isupper()  # such as R&D
    if is_copied_name or is_abbreviation:
        return unchanged

    plain_source = _without_marker(source, source_word)
    if _BRACKETED.search(target):
        return KeylessPair(plain_source, _BRACKETED.sub("", target, count=1), marker)
    target_word = _marked_word(target)
    if target_word is None or target_word["marker"] != marker:
        return unchanged
    if source_word[0] == target_word[0] and not after.istitle():  # a name, such as _exit
        return unchanged
    return KeylessPair(plain_source, _without_marker(target, target_word), marker)


def _letter_offsets(text: str) -> list[int]:
    """List the offsets of the letters and digits, except those within a literal, such as `%s`."""
    return [offset for offset in offsets_outside_literals(text) if text[offset].isalnum()]


def with_key(text: str, key: Key) -> str:
    """Put a key on a translation: on the same letter if it has that, best at a word's start.

    >>> with_key("Enregistrer sous", Key("&", "S")), with_key("保存...", Key("&", "S"))
    ('Enregistrer &sous', '保存(&S)...')
    """
    letters = _letter_offsets(text)
    is_wide = any(unicodedata.east_asian_width(text[offset]) == "W" for offset in letters)
    if is_wide or not letters:  # no key types a Chinese character, so the letter is added
        place = next(_ENDING.finditer(text)).start()
        return f"{text[:place]}({key.marker}{key.letter.upper()}){text[place:]}"

    same_letters = [offset for offset in letters if text[offset].lower() == key.letter.lower()]
    word_starts = [
        offset for offset in same_letters if offset == 0 or not text[offset - 1].isalpha()
    ]
    if word_starts:
        place = word_starts[0]
    elif same_letters:
        place = same_letters[0]
    else:  # the first letter in the script of the last, which skips a Latin name in Russian
        ends_in_ascii = text[letters[-1]].isascii()
        place = next(offset for offset in letters if text[offset].isascii() == ends_in_ascii)
    return text[:place] + key.marker + text[place:]
