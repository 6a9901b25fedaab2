"""Which columns of a table hold the source and the references, and which rows come before them.

`pair_rows` first looks for a header among the top rows. It then takes the columns that the user
chose; or else those that the header names; or else the first two that hold text rather than ids.
Where that would be a blind guess, it asks the user to choose.

A row is a line's number and its cells. Columns count from 0 here, and from 1 in messages.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from statistics import median

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import HEAD_ROWS, Row
from ebmt_torch.io.formats.headings import Heading, is_header
from ebmt_torch.io.formats.references import are_notes, may_be_references
from ebmt_torch.io.names import TABLES, format_of
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import agree, primary, variety

logger = logging.getLogger(__name__)

# A cell that is no text to translate.
_ID = re.compile(
    r"[-+#\d.,:/ %]+"  # `12` or `2024-01-31`
    r"|[A-Za-z_.#-]*\d[\w.:/-]*"  # `doc-7a`
    r"|[A-Za-z0-9]+(?:[_./:][A-Za-z0-9]+)+"  # `menu.open`
    r"|\w+://\S+"  # `https://example.org`
    r"|en|zh|ja|eng|cmn|jpn|[a-z]{2}-[A-Z]{2}"  # a language, such as `pt-BR`
    r"|True|False|true|false",
    re.ASCII,
)
_KEY = re.compile(r"[A-Za-z]\w+(?:[._/][A-Za-z]\w+)+", re.ASCII)  # `menu.file.open`
_CODE = re.compile(r"[\w-]{1,20}", re.ASCII)  # one short word, such as `news` or `fr`
_LABEL = re.compile(r"[\w-]+")  # one word in any script, such as `Bron`
# Four words; or fewer that end as a sentence does, such as `Go away!`.
_SENTENCE = re.compile(r"\S+ \S+ \S+ \S|\S \S.*[.!?]$|..[。！？]$")
# How tables write a missing value. Beside a short text it may be meant, as "None" is in a menu.
_MISSING = frozenset(["nan", "NaN", "NA", "<NA>", "#N/A", "N/A", "null", "NULL", "None", "\\N"])
_HEADER_REACH = 20  # the rows in which a header is looked for
_SAMPLE = 5000  # the rows that show what a column holds
_LEAST_IDS = 8  # so many distinct codes make a column of ids
_COMPARED_ROWS = 200  # the rows that show whether a column holds notes


@dataclass(frozen=True)
class Layout:
    """How to read a corpus. What is left open is recognised from the file."""

    source: str | None = None  # language codes
    target: str | None = None
    columns: Sequence[str] = ()  # names, or numbers from 1: the source, then the references
    delimiter: str | None = None
    quoted: bool | None = None
    of_terms: bool = False  # a glossary's rows are short, and a term may stand alone in one


def _cell(cells: Sequence[str], column: int) -> str:
    """Give a row's cell, which is empty if the row ends before it."""
    return cells[column] if column < len(cells) else ""


def _filled_count(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _column_samples(rows: Sequence[Row]) -> list[list[str]]:
    """Give some of the filled cells of each column. Rows with just one, such as titles, are out."""
    table = [cells for _, cells in rows if _filled_count(cells) > 1]
    if not table:
        table = [cells for _, cells in rows]
    step = len(table) // _SAMPLE + 1
    widest = max(table, key=len)
    sampled_rows = table[::step]
    if step > 1:
        sampled_rows.append(widest)
    samples: list[list[str]] = [[] for _ in widest]
    for cells in sampled_rows:
        for column, cell in enumerate(cells):
            if cell.strip():
                samples[column].append(cell.strip())
    return samples


def _are_all_ids(cells: Sequence[str]) -> bool:
    return all(_ID.fullmatch(cell) for cell in cells)


def _is_text(cells: Sequence[str]) -> bool:
    """A column is text unless it is empty, holds only ids, or holds one code throughout."""
    is_one_code = len(cells) > 1 and len(set(cells)) == 1 and _CODE.fullmatch(cells[0])
    return not is_one_code and not _are_all_ids(cells)


def _surely_holds_ids(cells: Sequence[str], heading: str, layout: Layout) -> bool:
    """For a column that is not text, say whether it names the rows, and is not a few numbers."""
    if "id" in Heading.of(heading).meanings:
        return True
    if not layout.of_terms and len(cells) > 1 and all(_KEY.fullmatch(cell) for cell in cells):
        return True
    return len(cells) >= _LEAST_IDS and len(set(cells)) == len(cells)


def _stands_apart(rows: Sequence[Row], index: int) -> bool:
    """Say whether a row follows a blank one, or is wider than all those above it."""
    counts_above = [_filled_count(cells) for _, cells in rows[:index]]
    _, cells = rows[index]
    return counts_above[-1] == 0 or max(counts_above) < _filled_count(cells)


def _has_headings(cells: Sequence[str], cells_below: Sequence[str], layout: Layout) -> bool:
    """A cell that the next row repeats is no heading: each row may name its two languages."""
    unrepeated = [
        cell
        for column, cell in enumerate(cells)
        if column >= len(cells_below) or cell != cells_below[column]
    ]
    return is_header(unrepeated, (layout.source, layout.target))


def _heads_column_of_ids(cells: Sequence[str], rows_below: Sequence[Row]) -> bool:
    """A word above a column of ids shows a header, even in a language that we do not know."""
    samples = _column_samples(rows_below)
    has_word_above_ids = any(
        len(sample) > 2 and not _ID.fullmatch(cell) and _are_all_ids(sample)
        for cell, sample in zip(cells, samples, strict=False)
    )
    return has_word_above_ids and sum(1 for sample in samples if _is_text(sample)) > 1


def _header_index(rows: Sequence[Row], layout: Layout) -> int | None:
    """Find the header among the rows, if there is one. Titles and remarks may come before it."""
    candidates = [index for index, (_, cells) in enumerate(rows) if _filled_count(cells) > 1]
    chosen_names = {column.lower() for column in layout.columns if not column.isdecimal()}
    top_ranks = 1 if layout.of_terms else 3  # further down, a header must stand apart
    for rank, index in enumerate(candidates[:_HEADER_REACH]):
        line, cells = rows[index]
        if line == 0:  # such a row was made from the keys of JSON records
            return index
        if chosen_names:
            if chosen_names <= {cell.strip().lower() for cell in cells}:
                return index
        elif rank < top_ranks or _stands_apart(rows, index):
            cells_below: Sequence[str] = []
            if rank + 1 < len(candidates):
                _, cells_below = rows[candidates[rank + 1]]
            if _has_headings(cells, cells_below, layout):
                return index
    if len(candidates) > 3:
        _, first_cells = rows[candidates[0]]
        if _heads_column_of_ids(first_cells, rows[candidates[1] :]):
            return candidates[0]
    return None


def _warn_of_unknown_header(rows: Sequence[Row], columns: Sequence[int], name: str) -> None:
    """A short first row above sentences may be a header in words that we do not know."""

    def chosen(cells: Sequence[str]) -> list[str]:
        return [cell for column, cell in enumerate(cells) if column in columns]

    longest = []  # for each of the first rows, the length of its longest chosen cell
    for _, cells in rows[:50]:
        if len(cells) > columns[0]:
            longest.append(max(len(cell) for cell in chosen(cells)))
    line, first_cells = rows[0]
    labels = [cell.strip() for cell in chosen(first_cells)]
    are_single_words = all(_LABEL.fullmatch(label) for label in labels)
    if len(longest) > 4 and are_single_words and 2 * longest[0] < median(longest[1:]):
        message = "%s, line %d: %s is learned as a pair; if it is a header, give columns=[%s]"
        logger.warning(message, name, line, " / ".join(labels), ",".join(labels))


def _take_column(free: dict[int, Heading], role: str, code: str | None) -> int | None:
    """Take the best column for a role out of the free ones: by its language, or else by role."""
    fitting = []
    if code:
        fitting = [column for column in free if primary(code) in free[column].meanings]
    if not fitting:
        fitting = [column for column in free if role in free[column].meanings]
    if not fitting:
        return None

    def faults(column: int) -> tuple[bool, bool, bool]:  # the gravest comes first
        heading = free[column]
        is_other_variety = heading.variety != variety(code or "")
        return role not in heading.meanings, heading.is_vague, is_other_variety

    best = min(fitting, key=faults)
    del free[best]
    return best


def _named_columns(
    header: Sequence[str], usable: list[int], layout: Layout, name: str
) -> list[int]:
    """Choose among the `usable` columns by their headings. Give none if those do not say."""
    codes = (layout.source, layout.target)
    headings = {column: Heading.of(header[column], codes) for column in usable}
    free = {column: heading for column, heading in headings.items() if "id" not in heading.meanings}
    source = _take_column(free, "source", layout.source)
    target = _take_column(free, "target", layout.target)

    # Columns that name some language fill the open sides in order, if there are just enough.
    spare = [column for column, heading in free.items() if heading.languages]
    needed_for_source = 1 if source is None else 0
    if target is None and len(spare) <= needed_for_source:  # none is left for the target
        target = _take_column(free, "reference", None)
    if len(spare) == [source, target].count(None):
        if source is None:
            source = spare[0]
        if target is None:
            target = spare[-1]
    if source is None or target is None:
        return []

    for column, code in ((source, layout.source), (target, layout.target)):
        languages = headings[column].languages
        if languages and not any(agree(language, code) for language in languages):
            raise EbmtError(f"{name} has no column in {code}; choose two with columns=[NAME,NAME]")
    reference_headings = (
        Heading(frozenset(["reference"])),
        Heading(frozenset(["target"])),
        headings[target],
    )
    references = [
        column
        for column, heading in free.items()
        if heading in reference_headings and column != target
    ]
    return [source, target, *references]


def _without_notes(rows: Sequence[Row], target: int, others: Sequence[int], name: str) -> list[int]:
    """Keep those of the other columns that may hold further references."""
    kept = []
    for column in others:
        pairs = (
            (cells[column], cells[target])
            for _, cells in rows
            if max(target, column) < len(cells) and cells[column].strip()
        )
        if are_notes(list(islice(pairs, _COMPARED_ROWS))):
            logger.warning("%s: column %d seems to hold notes, and is left out", name, column + 1)
        else:
            kept.append(column)
    return kept


def _require_references(
    samples: Sequence[Sequence[str]], columns: Sequence[int], layout: Layout, name: str
) -> None:
    """Refuse a table with no header in which a third column of text might be the wanted one."""
    source, target, *others = columns
    for other in others:
        # A column that is mostly empty holds notes, or a further reference for some rows.
        if 2 * len(samples[other]) <= len(samples[source]):
            continue
        if layout.of_terms or not may_be_references(samples[target], samples[other]):
            shown = ", ".join(repr(samples[column][0][:30]) for column in (source, target, other))
            raise EbmtError(
                f"{name} has no header, and more than two columns of text ({shown}); "
                f"choose two by number, as in columns=[{source + 1},{target + 1}]"
            )


def _guessed_columns(
    header: Sequence[str], rows: Sequence[Row], layout: Layout, name: str
) -> list[int]:
    """Give the columns of the source and the references, by their headings or what they hold."""
    samples = _column_samples(rows)
    filled_columns = [column for column, sample in enumerate(samples) if sample]
    text_columns = [column for column, sample in enumerate(samples) if _is_text(sample)]
    headed_columns = [column for column, cell in enumerate(header) if cell.strip()]
    if len(text_columns) > 1:
        headed_columns = [column for column in headed_columns if column in text_columns]

    named = _named_columns(header, headed_columns, layout, name)
    if named:
        beyond_header = [column for column in text_columns if column >= len(header)]
        return named + _without_notes(rows, named[1], beyond_header, name)

    if len(text_columns) == 1:
        for column in filled_columns:
            heading = _cell(header, column)
            if column not in text_columns and _surely_holds_ids(samples[column], heading, layout):
                raise EbmtError(
                    f"{name} has ids in column {column + 1}, and only one column of text; a corpus "
                    "needs two. To take the ids as text, give columns=[1,2]"
                )
    if len(text_columns) > 1:
        columns = text_columns
    elif len(filled_columns) > 1:
        columns = filled_columns
    else:
        columns = [0, 1]
    if header and len(columns) > 2:
        shown = ", ".join(header[column] for column in headed_columns)
        raise EbmtError(f"{name} has the columns {shown}; choose two with columns=[NAME,NAME]")
    _require_references(samples, columns, layout, name)
    source, target, *others = columns
    return [source, target, *_without_notes(rows, target, others, name)]


def _chosen_columns(header: Sequence[str], width: int, layout: Layout, name: str) -> list[int]:
    """Give the columns that the user chose, by their headings or their numbers."""
    headings = [cell.strip().lower() for cell in header]
    chosen = []
    for column in layout.columns:
        if column.lower() in headings:
            chosen.append(headings.index(column.lower()))
        elif column.isdecimal() and 1 <= int(column) <= width:
            chosen.append(int(column) - 1)
        else:
            raise EbmtError(f"{name} has no column {column!r}; it has {width}, numbered from 1")
    if len(chosen) < 2:
        raise EbmtError("columns takes the source's and the target's, as in columns=[2,3]")
    return chosen


def _log_columns(header: Sequence[str], line: int, columns: Sequence[int], name: str) -> None:
    """Say which columns are read, unless that is obvious. `line` is the header's, or 0."""
    source, target = columns[:2]
    is_obvious = not header and (source, target) == (0, 1)
    if is_obvious or source == target:  # a report reads just one column
        return

    def shown(column: int) -> str | int:
        return repr(header[column]) if column < len(header) else column + 1

    place = f"{name}, below line {line}" if line else name
    message = "%s: the source is column %s, and the target column %s"
    logger.info(message, place, shown(source), shown(target))


def _declared_language(heading: str, layout: Layout) -> str:
    """Give the one language that a heading names. With columns that the user chose, it is none."""
    languages = Heading.of(heading, (layout.source, layout.target)).languages
    if layout.columns or len(languages) != 1:
        return ""
    return next(iter(languages))


def _picked(rows: Iterable[Row], columns: Sequence[int], layout: Layout) -> Iterator[Row]:
    """Give each row with only the cells of these columns."""
    for line, cells in rows:
        picked = [cells[column] if column < len(cells) else "" for column in columns]
        if not _MISSING.isdisjoint(picked) and any(_SENTENCE.search(cell) for cell in picked):
            picked = ["" if cell in _MISSING else cell for cell in picked]
        # A term that has only its other languages filled in is not yet translated.
        lacks_target = layout.of_terms and not picked[1].strip()
        if lacks_target and _filled_count(cells[min(columns) :]) > 1:
            continue
        yield line, picked


def pair_rows(table: Iterable[Row], layout: Layout, name: str) -> PairRows:
    """Turn each row of data into its source and references. The first rows decide the columns.

    >>> table = [["id", "French", "English"], ["1", "un chat", "a cat"]]
    >>> pairs = pair_rows(enumerate(table, 1), Layout(source="en"), "cats.csv")
    >>> list(pairs.rows), pairs.languages
    ([(2, ['a cat', 'un chat'])], ('en', 'fr'))
    """
    later_rows = iter(table)
    rows = list(islice(later_rows, HEAD_ROWS))
    header_line = 0
    header: list[str] = []
    header_index = _header_index(rows, layout)
    if header_index is not None:
        header_line, header = rows[header_index]
        # Files that were joined repeat their header.
        rows = [(line, cells) for line, cells in rows[header_index + 1 :] if cells != header]
        later_rows = ((line, cells) for line, cells in later_rows if cells != header)
    if not rows:
        return PairRows([], name)

    if layout.columns:
        width = max(len(cells) for _, cells in rows)
        columns = _chosen_columns(header, width, layout, name)
    else:
        columns = _guessed_columns(header, rows, layout, name)
    if not header and not layout.of_terms and format_of(name) in TABLES:
        _warn_of_unknown_header(rows, columns, name)
    _log_columns(header, header_line, columns, name)

    source_language = _declared_language(_cell(header, columns[0]), layout)
    target_language = _declared_language(_cell(header, columns[1]), layout)
    picked = _picked(chain(rows, later_rows), columns, layout)
    return PairRows(picked, name, (source_language, target_language))
