"""Accelerator keys, as in `Sa&ve`, `_Delete` and `保存(&S)`."""

import unicodedata
from collections.abc import Container
from dataclasses import dataclass

import regex

from ebmt_torch.text.literals import split_literals

_BRACKETED = regex.compile(r" ?\(([&_])([A-Za-z0-9])\)")
_MARKED = regex.compile(r"(\p{L}*)([&_])([\p{L}\p{N}]\p{L}*)")
_ENDING = regex.compile(r"(?:\.\.\.|[…:：?？])?\s*$")
_MOST_WORDS = 12  # a longer text is no label of a menu or a button


@dataclass(frozen=True)
class Key:
    """An accelerator key: its marker, such as &, and its letter."""

    marker: str
    letter: str


def _marked_word(text: str) -> regex.Match[str] | None:
    """The one word with a marker, outside all literals but a plain name."""
    found = list[regex.Match[str]]()
    at = 0
    for piece, kind in split_literals(text) if "&" in text or "_" in text else ():
        if not kind or (kind == "<identifier>" and _MARKED.fullmatch(piece)):
            found += _MARKED.finditer(text, at, at + len(piece))
        at += len(piece)
    return found[0] if len(found) == 1 and len(text.split()) <= _MOST_WORDS else None


def _taken_off(text: str, word: regex.Match[str]) -> tuple[str, Key]:
    return text[: word.start(2)] + text[word.end(2) :], Key(word[2], word[3][0])


def without_key(text: str, known: Container[str], markers: str) -> tuple[str, Key | None]:
    """`markers` are those that the memory uses. `R&D` and `file_name` have no key."""
    if found := _BRACKETED.search(text):
        return _BRACKETED.sub("", text, 1), Key(found[1], found[2])
    if not (word := _marked_word(text)):
        return text, None
    before, marker, after = word.groups()
    plain = before + after
    is_known = plain.lower() in known
    if marker == "&":
        is_key = not before or (after[0].islower() and (is_known or plain.istitle()))
    else:
        is_key = (plain.istitle() and (is_known or not before)) or (is_known and "_" in markers)
    return _taken_off(text, word) if is_key else (text, None)


def pair_without_keys(source: str, target: str) -> tuple[str, str, str]:
    """Also the marker, if there was one. What both sides have alike is a name, and stays."""
    word = _marked_word(source)
    other = _marked_word(target)
    if not word or (word[1] and word[0] in target) or (word[1].isupper() and word[3].isupper()):
        return source, target, ""
    if _BRACKETED.search(target):
        return _taken_off(source, word)[0], _BRACKETED.sub("", target, 1), word[2]
    if other and other[2] == word[2] and (word[0] != other[0] or word[3].istitle()):
        return _taken_off(source, word)[0], _taken_off(target, other)[0], word[2]
    return source, target, ""


def with_key(text: str, key: Key) -> str:
    """On the source's letter if the text has it, and best at the start of a word."""
    letters = []
    at = 0
    for piece, kind in split_literals(text):
        letters += [at + n for n, x in enumerate(piece) if not kind and x.isalnum()]
        at += len(piece)
    same = [at for at in letters if text[at].lower() == key.letter.lower()]
    same.sort(key=lambda at: text[:at][-1:].isalpha())
    is_wide = any(unicodedata.east_asian_width(text[at]) == "W" for at in letters)
    if is_wide or not letters:  # no key types such a character
        at = next(_ENDING.finditer(text)).start()
        return f"{text[:at]}({key.marker}{key.letter.upper()}){text[at:]}"
    at = (same or [x for x in letters if text[x].isascii() == text[letters[-1]].isascii()])[0]
    return text[:at] + key.marker + text[at:]
