"""gettext catalogues. polib reads them; filling edits lines in place, as polib would rewrap all."""

import re
from collections.abc import Iterator
from typing import Any

import polib

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.formats.documents import DECLARATION, Document, Translate, declaring_utf8

_FALSE_LINE_ENDS = re.compile("[\r\x0b\x0c\x1c-\x1e\x85\u2028\u2029]")  # polib splits at these
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_PLURALS = re.compile(r"nplurals\s*=\s*([1-9])")


def _line_end(document: Document) -> str:
    return "\n" if "\n" in document.text else "\r"


def _parse(document: Document) -> Any:
    text = document.text.replace(_line_end(document), "\n")
    try:
        return polib.pofile(_FALSE_LINE_ENDS.sub(" ", text) + "\n", encoding="utf-8")
    except (OSError, ValueError, IndexError, KeyError) as error:
        raise EbmtError(f"{document.name} is not a valid PO file: {error}") from None


def _forms(entry: Any, count: int) -> list[str]:
    """The source of each msgstr. A language with one form translates the plural."""
    return [entry.msgid] * (count > 1) + [entry.msgid_plural] * max(count - 1, 1)


def read_po(document: Document) -> tuple[list[Row], tuple[str, str]]:
    """Fuzzy, obsolete and untranslated entries are left out."""
    catalogue, rows = _parse(document), []
    for entry in catalogue.translated_entries():
        targets = [entry.msgstr_plural[at] for at in sorted(entry.msgstr_plural)] or [entry.msgstr]
        sources = _forms(entry, len(targets))[:2] if entry.msgid_plural else [entry.msgid]
        rows += [(entry.linenum, list(pair)) for pair in zip(sources, targets, strict=False)]
    return rows, ("", catalogue.metadata.get("Language", ""))


def _entries(lines: list[str]) -> Iterator[tuple[int, int, int, int]]:
    """For each live entry, the lines where its comments, keywords and msgstr start, and its end."""
    top, keywords, start, end = 0, -1, -1, -1
    for number, line in enumerate([*map(str.lstrip, lines), "#"]):
        if start >= 0 and line.startswith(("#", "msgctxt", "msgid")):
            yield top, keywords, start, end
            top, keywords, start = number, -1, -1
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


def fill_po(document: Document, translate: Translate) -> tuple[bytes, int]:
    """The file with its empty entries translated and marked fuzzy, and how many those are."""
    line_end = _line_end(document)
    catalogue, lines = _parse(document), _LINE.findall(document.text.replace(line_end, "\n"))
    entries, places = [entry for entry in catalogue if not entry.obsolete], list(_entries(lines))
    if len(places) > len(entries):  # polib does not list the header
        places = [x for x in places if "".join(lines[x[1] : x[2]]).split() != ["msgid", '""']]
    if len(places) != len(entries):
        raise EbmtError(
            f"{document.name} is not a valid PO file: an entry lacks its msgid or msgstr"
        )
    declared = _PLURALS.search(catalogue.metadata.get("Plural-Forms", ""))
    jobs = [
        (
            place,
            _forms(x, int(declared[1]) if declared else len(x.msgstr_plural))
            if x.msgid_plural
            else [x.msgid],
            bool(x.msgid_plural),
        )
        for place, x in zip(places, entries, strict=True)
        if x.msgid.strip() and not x.msgstr and not any(x.msgstr_plural.values())
    ]
    sources = list(dict.fromkeys(source for _, forms, _ in jobs for source in forms))
    translations = dict(zip(sources, translate(sources), strict=True))
    ending = "\r\n" if "\r\n" in document.text else "\n"
    for (top, keywords, start, end), forms, is_plural in reversed(jobs):
        lines[start:end] = [
            f'msgstr{f"[{number}]" * is_plural} "{polib.escape(translations[source])}"{ending}'
            for number, source in enumerate(forms)
        ]
        lines[top:keywords] = _flagged(lines[top:keywords], ending)
    text = "".join(lines)
    charset = DECLARATION.search(text)
    if jobs and charset and charset[1].upper() in ("CHARSET", "ASCII", "US-ASCII"):
        text = declaring_utf8(text)
    return document.encode(text.replace("\n", line_end)), len(jobs)
