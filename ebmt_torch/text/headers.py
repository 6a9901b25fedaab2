"""Which columns of a table hold the source and the references, and which rows come before them."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ebmt_torch.errors import EbmtError
from ebmt_torch.text.columns import Row

logger = logging.getLogger(__name__)

_NAMES = {
    "source": "source src original msgid input sentence segment text 原文 源文 源语言 ソース",
    "target": "target tgt trg translation translated msgstr output label voice 译文 譯文 訳文 翻译",
    "reference": "reference references ref",
    "id": "id no nr key index # 编号 序号 番号",
    "en": "en eng english 英语 英文 英語",
    "zh": "zh zho cmn cn chinese mandarin 中文 汉语 漢語 中国語",
    "ja": "ja jpn jp japanese 日语 日文 日本語",
    "de": "de deu german deutsch",
    "fr": "fr fra french français",
    "es": "es spa spanish español",
    "ko": "ko kor korean",
    "ru": "ru rus russian",
    "pt": "pt por portuguese",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_FILLERS = frozenset(["text", "sentence", "segment", "string", "simplified", "traditional"])
_FILLERS |= {"us", "gb", "cn", "tw", "hk", "jp", "br", "hans", "hant"}
_SIDES = ("source", "target", "reference", "id")
_ID = re.compile(
    r"[-+#\d.,:/ %]+|[A-Za-z]*[-_.#]?\d[\w.:/-]*|[A-Za-z0-9]+(?:[_.][A-Za-z0-9]+)+", re.ASCII
)


def primary(code: str) -> str:
    return re.split("[-_]", code.strip().lower())[0]


@dataclass(frozen=True)
class Layout:
    """How to read a corpus. What is left open is recognised from the file."""

    source: str | None = None  # language codes
    target: str | None = None
    columns: Sequence[str] = ()  # names, or numbers from 1: the source, then the references
    delimiter: str | None = None
    quoted: bool | None = None


def _roles(cell: str, layout: Layout) -> set[str]:
    """What a cell would mean as a heading, such as "Source (en-US)". Empty if it is no heading."""
    known = _ROLES | {
        primary(code): primary(code) for code in (layout.source, layout.target) if code
    }
    first, *rest = re.findall(r"[^\W\d_]+|#|[.?!。]", cell[:60].lower()) or [""]
    words = [first, *(word for word in rest if word not in _FILLERS)]
    return {known[word] for word in words} if all(word in known for word in words) else set()


def _is_header(cells: Sequence[str], layout: Layout) -> bool:
    """Two headings that differ in meaning. "English, 英语" is a pair to learn."""
    names = {name.lower() for name in layout.columns if not name.isdecimal()}
    if names:
        return names <= {cell.strip().lower() for cell in cells}
    return len({frozenset(roles) for cell in cells if (roles := _roles(cell, layout))}) > 1


def _named_columns(header: Sequence[str], layout: Layout) -> list[int]:
    roles = [_roles(cell, layout) for cell in header]

    def having(role: str | None) -> list[int]:
        return [
            at for at, own in enumerate(roles) if role and primary(role) in own and "id" not in own
        ]

    def column(side: str, code: str | None) -> list[int]:
        exact = [at for at, x in enumerate(header) if code and x.strip().lower() == code.lower()]
        return (exact or having(code) or having(side))[:1]

    source, target = column("source", layout.source), column("target", layout.target)
    target = [at for at in target or having("reference")[:1] if at not in source]
    spare = [at for at, own in enumerate(roles) if own - set(_SIDES) and "id" not in own]
    spare = [at for at in spare if at not in source + target]
    if len(spare) == 2 - len(source + target):
        source, target = source or spare[:1], target or spare[-1:]
    if not (source and target):
        return []
    more = sorted({*having("reference"), *having("target")} - {*source, *target})
    return source + target + [at for at in more if not roles[at] - set(_SIDES)]


def _text_columns(rows: Sequence[Row]) -> list[int]:
    """Without those that are empty or hold only ids or numbers, while two others remain."""
    sample = [cells for _, cells in rows[:: len(rows) // 5000 + 1]]
    width = max(len(cells) for _, cells in rows)
    sample += [next(cells for _, cells in rows if len(cells) == width)]
    paired = [cells for cells in sample if sum(map(bool, map(str.strip, cells))) > 1] or sample
    columns = [
        [x[at].strip() for x in paired if at < len(x) and x[at].strip()] for at in range(width)
    ]
    # The first cell may be a heading that is not known as one.
    text = [
        at
        for at, cells in enumerate(columns)
        if not all(map(_ID.fullmatch, cells[1:] if len(cells) > 3 else cells))
    ]
    filled = [at for at, cells in enumerate(columns) if cells]
    return text if len(text) > 1 else filled if len(filled) > 1 else [0, 1]


def _chosen_columns(header: Sequence[str], width: int, layout: Layout, name: str) -> list[int]:
    names, chosen = [cell.strip().lower() for cell in header], []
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


def pair_rows(rows: Sequence[Row], layout: Layout, name: str) -> list[Row]:
    """Each row of data as its source and references. A row numbered 0 is known to be a header."""
    filled = [at for at, (_, cells) in enumerate(rows) if sum(map(bool, map(str.strip, cells))) > 1]
    start = next(
        (at for at in filled[:3] if not rows[at][0] or _is_header(rows[at][1], layout)), -1
    )
    header = rows[start][1] if start >= 0 else []
    rows = [row for row in rows[start + 1 :] if not header or row[1] != header]
    if not rows:
        return []
    if layout.columns:
        columns = _chosen_columns(header, max(len(cells) for _, cells in rows), layout, name)
    elif not (columns := _named_columns(header, layout)):
        columns = _text_columns(rows)
        if header and len(columns) > 2:
            shown = ", ".join(header[at] for at in columns if at < len(header))
            raise EbmtError(f"{name} has the columns {shown}; choose two with columns=[NAME,NAME]")
    if header or columns[:2] != [0, 1]:
        source, target = (repr(header[at]) if at < len(header) else at + 1 for at in columns[:2])
        logger.info("%s: the source is column %s, and the target column %s", name, source, target)
    return [(n, [cells[at] if at < len(cells) else "" for at in columns]) for n, cells in rows]
