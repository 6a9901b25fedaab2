"""gettext's PO files: reading the translated entries, and filling in the others.

An entry is some comments, and then keywords with quoted strings:

    #, fuzzy, c-format      its flags; `fuzzy` asks for a review
    msgctxt "menu"          its context, if it has one
    msgid "Open %s"         the source; `msgid_plural` may follow
    msgstr "Ouvrir %s"      the translation; or `msgstr[0]`, `msgstr[1]`... for plural forms

The library polib parses the file. Filling edits the file's own lines, as polib would rewrap all.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import polib
from babel.messages.plurals import get_plural

from ebmt_torch.catalogues.formats.documents import (
    DECLARATION,
    Document,
    Translate,
    declaring_utf8,
    require_language,
    warn_of_problems,
)
from ebmt_torch.catalogues.messages.accelerators import pair_without_keys
from ebmt_torch.catalogues.messages.entries import Entry, Outcome, numbers_by_form
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import locale_of

# A form feed, or another character at which polib would split a line though gettext does not.
_FALSE_LINE_ENDS = re.compile("[\r\x0b\x0c\x1c-\x1e\x85\u2028\u2029]")
# A run of bytes, such as `\303\251` or `\xe9`; or any other escape, such as `\n`.
_ESCAPE = re.compile(r"(?P<bytes>(?:\\(?:[0-7]{1,3}|x[0-9A-Fa-f]{2}))+)|\\.")
_RARE_ESCAPES = {r"\a": "\a", r"\'": "'", r"\?": "?"}
_LINE = re.compile(r"[^\n]*\n|[^\n]+")  # a line with its end, or a last line that has none
_FUZZY = re.compile(r",\s*fuzzy\b")  # in `#, c-format, fuzzy`
# `nplurals=2; plural=n != 1`
_PLURALS = re.compile(r"nplurals\s*=\s*(?P<count>[1-9])\s*(?:;\s*plural\s*=\s*(?P<rule>[^;]+))?")
_TEMPLATE_PLURALS = "nplurals=INTEGER; plural=EXPRESSION;"  # a template has no language yet


class _Place(NamedTuple):
    """Where the parts of an entry start among the file's lines, counted from 0."""

    comments: int
    keywords: int
    msgstr: int
    end: int  # one past its last line


def _line_end(document: Document) -> str:
    return "\n" if "\n" in document.text else "\r"


def _in_known_escapes(text: str, codec: str) -> str:
    """Rewrite the escapes that polib does not know: bytes by their number, and C's rarer ones."""

    def rewritten(escape: re.Match[str]) -> str:
        if escape["bytes"]:
            # Each escape becomes the character of that number, which Latin-1 turns into the byte.
            data = codecs.decode(escape[0], "unicode_escape").encode("latin-1", "replace")
            return str(polib.escape(data.decode(codec, "replace")))
        return _RARE_ESCAPES.get(escape[0], escape[0])

    return _ESCAPE.sub(rewritten, text)


def _parse(document: Document) -> Any:
    """Give polib's catalogue. Its items are called units here, to tell them from our `Entry`."""
    text = document.text.replace(_line_end(document), "\n")
    try:
        text = _in_known_escapes(text, document.codec)
        text = _FALSE_LINE_ENDS.sub(" ", text)
        return polib.pofile(text + "\n", encoding="utf-8")
    except (OSError, ValueError, IndexError, KeyError) as error:
        raise EbmtError(f"{document.name} is not a valid PO file: {error}") from None


def _entry(unit: Any, plural_forms: str, name: str, targets: Sequence[str] = ()) -> Entry:
    """Make the entry of a unit. With no targets, it gets an empty one for each plural form."""
    form_count = 1
    rule = ""
    if unit.msgid_plural:
        declared = _PLURALS.search(plural_forms)
        if declared:
            form_count = int(declared["count"])
            rule = (declared["rule"] or "").strip()
        else:
            form_count = len(unit.msgstr_plural)
    try:
        numbers_by_form(rule, form_count)  # only to check the rule
    except EbmtError as error:
        raise EbmtError(f"{name}: {error}") from None
    if not targets:
        targets = [""] * max(form_count, 1)
    flags = tuple(flag for flag in unit.flags if flag.endswith("-format"))
    return Entry(unit.msgid, targets, unit.msgctxt or "", unit.msgid_plural, rule, flags)


def _pairs(entry: Entry) -> list[tuple[str, str]]:
    """List the distinct pairs of an entry's forms.

    Several forms may share a source. The one that serves most numbers comes last, since the last
    translation of a source is the one that stands for it.
    """
    forms = sorted(range(len(entry.targets)), key=lambda form: len(entry.numbers(form)))
    pairs = [(entry.source_of(form), entry.targets[form]) for form in forms]
    return list(dict.fromkeys(pairs))


def read_po(document: Document) -> PairRows:
    """Read the entries that are not fuzzy, obsolete or empty. Rows lose their accelerator keys."""
    catalogue = _parse(document)
    plural_forms = catalogue.metadata.get("Plural-Forms", "")
    rows: list[Row] = []
    entries = []
    for unit in catalogue.translated_entries():
        if unit.msgstr_plural:
            targets = [unit.msgstr_plural[form] for form in sorted(unit.msgstr_plural)]
        else:
            targets = [unit.msgstr]
        entry = _entry(unit, plural_forms, document.name, targets)
        entries.append(entry)
        for source, target in _pairs(entry):
            pair = pair_without_keys(source, target)
            rows.append((unit.linenum, [pair.source, pair.target]))
    languages = ("", catalogue.metadata.get("Language", ""))
    return PairRows(rows, document.name, languages, entries)


def _scan_places(lines: Sequence[str]) -> Iterator[_Place]:
    """Find each entry that is not obsolete, the header included."""
    comments = 0
    keywords = -1  # until the entry's first keyword is seen
    msgstr = -1  # likewise
    end = -1
    for number, raw_line in enumerate([*lines, "#"]):  # the added comment ends the last entry
        line = raw_line.lstrip()
        if msgstr >= 0 and line.startswith(("#", "msgctxt", "msgid")):
            yield _Place(comments, keywords, msgstr, end)
            comments = number
            keywords = -1
            msgstr = -1
        if line.startswith("#~"):  # a line of an obsolete entry
            comments = number + 1
        elif line.startswith("msg") and keywords < 0:
            keywords = number
        if line.startswith("msgstr") and msgstr < 0:
            msgstr = number
        if line.startswith(("msgstr", '"')):
            end = number + 1


def _is_header(place: _Place, lines: Sequence[str]) -> bool:
    """The header is the entry whose source is empty."""
    source_lines = lines[place.keywords : place.msgstr]
    return "".join(source_lines).split() == ["msgid", '""']


def _places(lines: Sequence[str], unit_count: int, name: str) -> list[_Place]:
    """Give the place of each of the units that polib has found."""
    places = list(_scan_places(lines))
    if len(places) > unit_count:  # polib does not list the header
        places = [place for place in places if not _is_header(place, lines)]
    if len(places) != unit_count:
        raise EbmtError(f"{name} is not a valid PO file: an entry lacks its msgid or msgstr")
    return places


def _is_untranslated(unit: Any) -> bool:
    return bool(unit.msgid.strip()) and not unit.msgstr and not any(unit.msgstr_plural.values())


def _with_fuzzy_flag(comments: list[str], ending: str) -> list[str]:
    """Add `fuzzy` to the line of flags. If there is none, add one before any `#|` line."""
    for index, line in enumerate(comments):
        if line.startswith("#,"):
            flags = line if _FUZZY.search(line) else "#, fuzzy," + line.removeprefix("#,")
            return [*comments[:index], flags, *comments[index + 1 :]]
    flags = f"#, fuzzy{ending}"
    for index, line in enumerate(comments):
        if line.startswith("#|"):  # these quote an earlier source, and must come last
            return [*comments[:index], flags, *comments[index:]]
    return [*comments, flags]


def _write_entry(
    lines: list[str], place: _Place, entry: Entry, outcome: Outcome, ending: str
) -> None:
    """Put an entry's translations, its flag and any doubts into the file's lines."""
    translations = []
    for form, text in enumerate(outcome.texts):
        keyword = f"msgstr[{form}]" if entry.plural else "msgstr"
        translations.append(f'{keyword} "{polib.escape(text)}"{ending}')
    lines[place.msgstr : place.end] = translations

    doubts = [f"# {comment}{ending}" for comment in outcome.comments]
    comments = _with_fuzzy_flag(lines[place.comments : place.keywords], ending)
    lines[place.comments : place.keywords] = doubts + comments


def fill_po(document: Document, translate: Translate, language: str) -> tuple[bytes, int]:
    """Translate the empty entries and mark them fuzzy. Give the new file, and their count."""
    name = document.name
    line_end = _line_end(document)
    catalogue = _parse(document)
    lines = _LINE.findall(document.text.replace(line_end, "\n"))
    units = [unit for unit in catalogue if not unit.obsolete]
    places = _places(lines, len(units), name)
    require_language(name, catalogue.metadata.get("Language", ""), language)

    declared_plurals = catalogue.metadata.get("Plural-Forms", "")
    plural_forms = declared_plurals
    if declared_plurals == _TEMPLATE_PLURALS:
        locale = locale_of(language)
        if locale is not None:
            plural_forms = str(get_plural(locale))

    empty_places = []
    empty_entries = []
    for place, unit in zip(places, units, strict=True):
        if _is_untranslated(unit):
            empty_places.append(place)
            empty_entries.append(_entry(unit, plural_forms, name))
    outcomes = translate(empty_entries)

    filled = []
    for place, entry, outcome in zip(empty_places, empty_entries, outcomes, strict=True):
        warn_of_problems(outcome, name, place.keywords + 1)
        if not outcome.fault:
            filled.append((place, entry, outcome))
    ending = "\r\n" if "\r\n" in document.text else "\n"
    for place, entry, outcome in reversed(filled):  # so that earlier places stay true
        _write_entry(lines, place, entry, outcome, ending)

    # A template's header must now say what the new translations rely on.
    text = "".join(lines)
    has_plurals = any(entry.plural for _, entry, _ in filled)
    if has_plurals and plural_forms != declared_plurals:
        text = text.replace(declared_plurals, plural_forms, 1)
    charset = DECLARATION.search(text)
    if filled and charset and charset[1].upper() in ("CHARSET", "ASCII", "US-ASCII"):
        text = declaring_utf8(text)
    return document.encode(text.replace("\n", line_end)), len(filled)
