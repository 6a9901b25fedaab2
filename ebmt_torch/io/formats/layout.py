"""Which columns of a table hold the source and the references, and which rows come before them."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from statistics import fmean, median

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import HEAD_ROWS, Row
from ebmt_torch.io.formats.headings import Heading, is_header
from ebmt_torch.io.names import TABLES, format_of
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.guessing import guess_language, is_other_language
from ebmt_torch.text.language_codes import agree, primary, variety

logger = logging.getLogger(__name__)

_ID = re.compile(
    r"[-+#\d.,:/ %]+|[A-Za-z_.#-]*\d[\w.:/-]*|[A-Za-z0-9]+(?:[_./:][A-Za-z0-9]+)+|\w+://\S+"
    r"|en|zh|ja|eng|cmn|jpn|[a-z]{2}-[A-Z]{2}|True|False|true|false",
    re.ASCII,
)
_KEY = re.compile(r"[A-Za-z]\w+(?:[._/][A-Za-z]\w+)+", re.ASCII)  # as in menu.file.open
# How tables write a missing value. Beside a short text it may be meant, as "None" is in a menu.
_MISSING = frozenset(["nan", "NaN", "NA", "<NA>", "#N/A", "N/A", "null", "NULL", "None", "\\N"])
_SENTENCE = re.compile(r"\S+ \S+ \S+ \S|\S \S.*[.!?]$|..[。！？]$")
_CODE = re.compile(r"[\w-]{1,20}", re.ASCII)
_LABEL = re.compile(r"[\w-]+")
_HEADER_REACH = 20  # the rows in which a header is looked for
_SAMPLE = 5000  # the rows that show what a column holds
_LEAST_IDS = 8  # so many distinct codes make a column of ids
_COMPARED_ROWS = 200  # that show whether a column holds references
_LEAST_COMPARED = 3
_LIKENESS_MARGIN = 0.04  # two translations of one sentence are mostly 0.3 or more alike
_UNLIKE = 3  # the ratio of two columns' lengths, or of their shares of distinct cells


@dataclass(frozen=True)
class Layout:
    """How to read a corpus. What is left open is recognised from the file."""

    source: str | None = None  # language codes
    target: str | None = None
    columns: Sequence[str] = ()  # names, or numbers from 1: the source, then the references
    delimiter: str | None = None
    quoted: bool | None = None
    of_terms: bool = False  # a glossary's rows are short, and a term may stand alone in one


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _columns(rows: Sequence[Row]) -> list[list[str]]:
    """A sample of each column's filled cells."""
    paired = [cells for _, cells in rows if _filled(cells) > 1] or [cells for _, cells in rows]
    step = len(paired) // _SAMPLE + 1
    widest = max(paired, key=len)
    sample = paired[::step] + [widest] * (step > 1)
    return [
        [x[at].strip() for x in sample if at < len(x) and x[at].strip()]
        for at in range(len(widest))
    ]


def _is_text(cells: Sequence[str]) -> bool:
    """Not empty, not ids, and not one code throughout."""
    is_code = len(cells) > 1 and len(set(cells)) == 1 and _CODE.fullmatch(cells[0])
    return not is_code and not all(map(_ID.fullmatch, cells))


def _holds_ids(cells: Sequence[str], headings: Sequence[str], layout: Layout) -> bool:
    """For a column that is not text. The first of the `headings` is its own."""
    is_named = bool(headings) and "id" in Heading.of(headings[0]).roles
    are_keys = not layout.of_terms and len(cells) > 1 and all(map(_KEY.fullmatch, cells))
    return is_named or are_keys or (len(cells) >= _LEAST_IDS and len(set(cells)) == len(cells))


def _warn_of_header(rows: Sequence[Row], columns: Sequence[int], name: str) -> None:
    """A short first row above sentences may be a header in words that we do not know."""
    sizes = [
        max(len(x) for at, x in enumerate(row) if at in columns)
        for _, row in rows[:50]
        if row[columns[0] :]
    ]
    first = [x.strip() for at, x in enumerate(rows[0][1]) if at in columns]
    if sizes[4:] and all(map(_LABEL.fullmatch, first)) and 2 * sizes[0] < median(sizes[1:]):
        message = "%s, line %d: %s is learned as a pair; if it is a header, give columns=[%s]"
        logger.warning(message, name, rows[0][0], " / ".join(first), ",".join(first))


def _header_row(rows: Sequence[Row], layout: Layout) -> int:
    """Its index, or -1. A row numbered 0 is known to be one."""
    filled = [at for at, (_, cells) in enumerate(rows) if _filled(cells) > 1]
    names = {name.lower() for name in layout.columns if not name.isdecimal()}
    for rank, at in enumerate(filled[:_HEADER_REACH]):
        number, cells = rows[at]
        if not number or (names and names <= {cell.strip().lower() for cell in cells}):
            return at
        # Far down, a header must stand apart from what is above it.
        above = [_filled(row) for _, row in rows[:at]]
        if not names and (
            rank < (1 if layout.of_terms else 3) or not above[-1] or max(above) < _filled(cells)
        ):
            below = rows[filled[rank + 1]][1] if filled[rank + 1 :] else []
            own = [x for n, x in enumerate(cells) if below[n : n + 1] != [x]]  # not a row's codes
            if is_header(own, (layout.source, layout.target)):
                return at
    if len(filled) > 3:  # words that we do not know, above a column of ids
        rest = _columns(rows[filled[1] :])
        pairs = zip(rows[filled[0]][1], rest, strict=False)
        is_headed = any(
            y[2:] and not _ID.fullmatch(x) and all(map(_ID.fullmatch, y)) for x, y in pairs
        )
        if is_headed and sum(map(_is_text, rest)) > 1:
            return filled[0]
    return -1


def _named_columns(
    header: Sequence[str], usable: list[int], layout: Layout, name: str
) -> list[int]:
    """Among the `usable` columns. Empty if the headings do not say."""
    headings = {at: Heading.of(header[at], (layout.source, layout.target)) for at in usable}
    free = {at: heading for at, heading in headings.items() if "id" not in heading.roles}

    def take(side: str, code: str | None) -> list[int]:
        named = [at for at, x in free.items() if code and primary(code) in x.roles]
        named = named or [at for at, x in free.items() if side in x.roles]
        faults = {
            at: (side not in x.roles, x.is_weak, x.variety != variety(code or ""))
            for at, x in free.items()
        }
        return [at for at in sorted(named, key=faults.__getitem__)[:1] if free.pop(at)]

    source = take("source", layout.source)
    target = take("target", layout.target)
    spare = [at for at, heading in free.items() if heading.languages]
    if len(spare + source) < 2:
        target = target or take("reference", None)
    if len(spare) == 2 - len(source + target):
        source = source or spare[:1]
        target = target or spare[-1:]
    if not (source and target):
        return []
    for at, code in zip(source + target, (layout.source, layout.target), strict=True):
        if not any(agree(x, code) for x in headings[at].languages or [None]):
            raise EbmtError(f"{name} has no column in {code}; choose two with columns=[NAME,NAME]")
    further = Heading(frozenset(["reference"])), Heading(frozenset(["target"])), headings[target[0]]
    return source + target + [at for at, x in free.items() if x in further and at != target[0]]


def _guessed_columns(
    header: Sequence[str], rows: Sequence[Row], layout: Layout, name: str
) -> list[int]:
    columns = _columns(rows)
    text = [at for at, cells in enumerate(columns) if _is_text(cells)]
    filled = [at for at, cells in enumerate(columns) if cells]
    headed = [at for at, cell in enumerate(header) if cell.strip() and (at in text or not text[1:])]
    if named := _named_columns(header, headed, layout, name):
        unheaded = [at for at in text if at >= len(header)]
        return named + _without_notes(rows, named[1], unheaded, name)
    ids = [at for at in filled if at not in text and _holds_ids(columns[at], header[at:], layout)]
    if len(text) == 1 and ids:
        raise EbmtError(
            f"{name} has ids in column {ids[0] + 1}, and only one column of text; a corpus needs "
            "two. To take the ids as text, give columns=[1,2]"
        )
    text = text if len(text) > 1 else filled if len(filled) > 1 else [0, 1]
    if header and len(text) > 2:
        shown = ", ".join(header[at] for at in headed)
        raise EbmtError(f"{name} has the columns {shown}; choose two with columns=[NAME,NAME]")
    # A column that is mostly empty holds notes, or a further reference for some rows.
    for at in (x for x in text[2:] if 2 * len(columns[x]) > len(columns[text[0]])):
        if layout.of_terms or not _may_be_references(columns[text[1]], columns[at]):
            first, second, third = (repr(columns[x][0][:30]) for x in (*text[:2], at))
            raise EbmtError(
                f"{name} has no header, and more than two columns of text ({first}, {second}, "
                f"{third}); choose two by number, as in columns=[{text[0] + 1},{text[1] + 1}]"
            )
    return text[:2] + _without_notes(rows, text[1], text[2:], name)


def _without_notes(rows: Sequence[Row], target: int, others: Sequence[int], name: str) -> list[int]:
    """Those of the other columns that may hold further references."""
    kept = []
    for column in others:
        filled = [x for _, x in rows if max(target, column) < len(x) and x[column].strip()]
        if _are_notes([(cells[column], cells[target]) for cells in filled[:_COMPARED_ROWS]]):
            logger.warning("%s: column %d seems to hold notes, and is left out", name, column + 1)
        else:
            kept.append(column)
    return kept


def _are_notes(pairs: Sequence[tuple[str, str]]) -> bool:
    """Each pair is a cell and the target of its row.

    A reference is more like the target of its own row than like that of another. A note is not.
    """
    is_short = all(2 * len(cell) < len(target) for cell, target in pairs)
    if len(pairs if is_short else set(pairs)) < _LEAST_COMPARED:
        return False
    own = fmean(_likeness(cell, target) for cell, target in pairs)
    shifted = fmean(_likeness(cell, above) for (_, above), (cell, _) in pairwise(pairs))
    return own <= shifted + _LIKENESS_MARGIN


def _likeness(first: str, second: str) -> float:
    """The share of their pairs of letters that two texts have in common."""
    bigrams = set(pairwise(first.lower()))
    others = set(pairwise(second.lower()))
    return len(bigrams & others) / max(len(bigrams | others), 1)


def _may_be_references(targets: Sequence[str], others: Sequence[str]) -> bool:
    """Further references are in the language of the first, and about as long and as varied."""
    ratios = (
        median(map(len, others)) / median(map(len, targets)),
        len(set(others)) / len(others) / (len(set(targets)) / len(targets)),
    )
    language = guess_language(targets)
    return all(1 / _UNLIKE < x < _UNLIKE for x in ratios) and not is_other_language(
        others, language
    )


def _chosen_columns(header: Sequence[str], width: int, layout: Layout, name: str) -> list[int]:
    names = [cell.strip().lower() for cell in header]
    chosen = []
    for column in layout.columns:
        if column.lower() in names:
            chosen.append(names.index(column.lower()))
        elif column.isdecimal() and 1 <= int(column) <= width:
            chosen.append(int(column) - 1)
        else:
            raise EbmtError(f"{name} has no column {column!r}; it has {width}, numbered from 1")
    if len(chosen) < 2:
        raise EbmtError("columns takes the source's and the target's, as in columns=[2,3]")
    return chosen


def _picked(rows: Iterable[Row], columns: Sequence[int], layout: Layout) -> Iterator[Row]:
    for number, cells in rows:
        own = [cells[at] if at < len(cells) else "" for at in columns]
        if not _MISSING.isdisjoint(own) and any(map(_SENTENCE.search, own)):
            own = ["" if cell in _MISSING else cell for cell in own]
        # A term that has only its other languages filled in is not yet translated.
        if not layout.of_terms or own[1].strip() or _filled(cells[min(columns) :]) < 2:
            yield number, own


def pair_rows(table: Iterable[Row], layout: Layout, name: str) -> PairRows:
    """Each row of data as its source and references. The first rows decide the columns."""
    rest = iter(table)
    rows = list(islice(rest, HEAD_ROWS))
    start = _header_row(rows, layout)
    number, header = rows[start] if start >= 0 else (0, [])
    rows = [row for row in rows[start + 1 :] if not header or row[1] != header]
    if not rows:
        return PairRows([], name)
    if layout.columns:
        columns = _chosen_columns(header, max(len(cells) for _, cells in rows), layout, name)
    else:
        columns = _guessed_columns(header, rows, layout, name)
    if not header and not layout.of_terms and format_of(name) in TABLES:
        _warn_of_header(rows, columns, name)
    if (header or columns[:2] != [0, 1]) and columns[0] != columns[1]:  # a report reads just one
        shown = (repr(header[at]) if at < len(header) else at + 1 for at in columns[:2])
        place = f"{name}, below line {number}" if number else name
        logger.info("%s: the source is column %s, and the target column %s", place, *shown)
    codes = layout.source, layout.target
    named = [Heading.of("".join(header[at : at + 1]), codes).languages for at in columns[:2]]
    # With columns that the user chose, a heading is only a name.
    source, target = (min(x) if len(x) == 1 and not layout.columns else "" for x in named)
    body = (row for row in chain(rows, rest) if not header or row[1] != header)
    return PairRows(_picked(body, columns, layout), name, (source, target))
