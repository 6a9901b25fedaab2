"""gettext catalogues. polib reads them; filling edits lines in place, as polib would rewrap all."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import Any

import polib
from babel.messages.plurals import get_plural

from ebmt_torch.catalogues.formats.documents import (
    DECLARATION,
    Document,
    Translate,
    declaring_utf8,
    is_written,
    require_language,
)
from ebmt_torch.catalogues.messages.accelerators import pair_without_keys
from ebmt_torch.catalogues.messages.entries import Entry, numbers_by_form
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import locale_of

_FALSE_LINE_ENDS = re.compile("[\r\x0b\x0c\x1c-\x1e\x85\u2028\u2029]")  # polib splits at these
_ESCAPE = re.compile(r"(?P<bytes>(?:\\(?:[0-7]{1,3}|x[0-9A-Fa-f]{2}))+)|\\.")
_RARE_ESCAPES = {r"\a": "\a", r"\'": "'", r"\?": "?"}
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_PLURALS = re.compile(r"nplurals\s*=\s*([1-9])\s*(?:;\s*plural\s*=\s*([^;]+))?")
_TEMPLATE_PLURALS = "nplurals=INTEGER; plural=EXPRESSION;"


def _line_end(document: Document) -> str:
    return "\n" if "\n" in document.text else "\r"


def _in_known_escapes(text: str, codec: str) -> str:
    """polib does not know bytes in octal or hexadecimal, nor the rarer of C's escapes."""

    def known(found: re.Match[str]) -> str:
        if found["bytes"]:
            data = codecs.decode(found[0], "unicode_escape").encode("latin-1", "replace")
            return str(polib.escape(data.decode(codec, "replace")))
        return _RARE_ESCAPES.get(found[0], found[0])

    return _ESCAPE.sub(known, text)


def _parse(document: Document) -> Any:
    text = document.text.replace(_line_end(document), "\n")
    try:
        text = _FALSE_LINE_ENDS.sub(" ", _in_known_escapes(text, document.codec))
        return polib.pofile(text + "\n", encoding="utf-8")
    except (OSError, ValueError, IndexError, KeyError) as error:
        raise EbmtError(f"{document.name} is not a valid PO file: {error}") from None


def _entry(unit: Any, header: str, name: str, targets: Sequence[str] = ()) -> Entry:
    """With no targets, it has as many empty ones as the Plural-Forms `header` asks for."""
    declared = _PLURALS.search(header)
    count = (int(declared[1]) if declared else len(unit.msgstr_plural)) if unit.msgid_plural else 1
    rule = (declared and declared[2] and unit.msgid_plural and declared[2].strip()) or ""
    try:
        numbers_by_form(rule, count)
    except EbmtError as error:
        raise EbmtError(f"{name}: {error}") from None
    flags = tuple(flag for flag in unit.flags if flag.endswith("-format"))
    context = unit.msgctxt or ""
    return Entry(
        unit.msgid, targets or [""] * max(count, 1), context, unit.msgid_plural, rule, flags
    )


def read_po(document: Document) -> PairRows:
    """Fuzzy, obsolete and untranslated entries are left out. Rows have no accelerator keys."""
    catalogue = _parse(document)
    rows = list[Row]()
    entries = []
    for unit in catalogue.translated_entries():
        targets = [unit.msgstr_plural[at] for at in sorted(unit.msgstr_plural)] or [unit.msgstr]
        entry = _entry(unit, catalogue.metadata.get("Plural-Forms", ""), document.name, targets)
        entries.append(entry)
        # Of a source's forms, the one that serves most numbers comes last, and so stands for it.
        forms = sorted(range(len(targets)), key=lambda form: len(entry.numbers(form)))
        pairs = dict.fromkeys((entry.source_of(form), targets[form]) for form in forms)
        rows += [(unit.linenum, list(pair_without_keys(*pair)[:2])) for pair in pairs]
    return PairRows(rows, document.name, ("", catalogue.metadata.get("Language", "")), entries)


def _entries(lines: list[str]) -> Iterator[tuple[int, int, int, int]]:
    """For each live entry, the lines where its comments, keywords and msgstr start, and its end."""
    top = 0
    keywords = -1
    start = -1
    end = -1
    for number, line in enumerate([*map(str.lstrip, lines), "#"]):
        if start >= 0 and line.startswith(("#", "msgctxt", "msgid")):
            yield top, keywords, start, end
            top = number
            keywords = -1
            start = -1
        if line.startswith("#~"):
            top = number + 1
        elif line.startswith("msg") and keywords < 0:
            keywords = number
        if line.startswith("msgstr") and start < 0:
            start = number
        if line.startswith(("msgstr", '"')):
            end = number + 1


def _flagged(comments: list[str], ending: str) -> list[str]:
    for at, line in enumerate(comments):
        if line.startswith("#,"):
            flags = line if re.search(r",\s*fuzzy\b", line) else "#, fuzzy," + line[2:]
            return [*comments[:at], flags, *comments[at + 1 :]]
    at = next((at for at, line in enumerate(comments) if line.startswith("#|")), len(comments))
    return [*comments[:at], f"#, fuzzy{ending}", *comments[at:]]


def fill_po(document: Document, translate: Translate, language: str) -> tuple[bytes, int]:
    """The file with its empty entries translated and marked fuzzy, and how many those are."""
    line_end = _line_end(document)
    catalogue = _parse(document)
    lines = _LINE.findall(document.text.replace(line_end, "\n"))
    entries = [entry for entry in catalogue if not entry.obsolete]
    places = list(_entries(lines))
    if len(places) > len(entries):  # polib does not list the header
        places = [x for x in places if "".join(lines[x[1] : x[2]]).split() != ["msgid", '""']]
    if len(places) != len(entries):
        raise EbmtError(
            f"{document.name} is not a valid PO file: an entry lacks its msgid or msgstr"
        )
    require_language(document.name, catalogue.metadata.get("Language", ""), language)
    header = own = catalogue.metadata.get("Plural-Forms", "")
    if header == _TEMPLATE_PLURALS and (locale := locale_of(language)):
        header = str(get_plural(locale))
    empty = [
        (place, unit)
        for place, unit in zip(places, entries, strict=True)
        if unit.msgid.strip() and not unit.msgstr and not any(unit.msgstr_plural.values())
    ]
    outcomes = translate([_entry(unit, header, document.name) for _, unit in empty])
    jobs = [
        (place, outcome, bool(unit.msgid_plural))
        for (place, unit), outcome in zip(empty, outcomes, strict=True)
        if is_written(outcome, document.name, place[1] + 1)
    ]
    ending = "\r\n" if "\r\n" in document.text else "\n"
    for (top, keywords, start, end), outcome, is_plural in reversed(jobs):
        lines[start:end] = [
            f'msgstr{f"[{number}]" * is_plural} "{polib.escape(text)}"{ending}'
            for number, text in enumerate(outcome.texts)
        ]
        comments = [f"# {comment}{ending}" for comment in outcome.comments]
        lines[top:keywords] = comments + _flagged(lines[top:keywords], ending)
    text = "".join(lines)
    if header != own and any(is_plural for *_, is_plural in jobs):
        text = text.replace(own, header, 1)
    charset = DECLARATION.search(text)
    if jobs and charset and charset[1].upper() in ("CHARSET", "ASCII", "US-ASCII"):
        text = declaring_utf8(text)
    return document.encode(text.replace("\n", line_end)), len(jobs)
