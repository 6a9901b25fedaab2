"""Tagged column files, as CRF++ reads them, and the spans that B/I/O tags mark."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import blocks, has_token
from ebmt_torch.io.formats.templates import Table

Span = tuple[int, int]  # the first token, and one past the last
_CHUNK_PLACES = "B", "I", "E", "S"  # at its beginning, inside, at its end, and single


@dataclass(frozen=True)
class Tagged:
    """The sentences of a column file, with their tags apart."""

    tables: list[Table]  # without the tags
    tags: list[list[str]]

    @property
    def width(self) -> int:
        return len(self.tables[0][0])


def read_tables(lines: Sequence[str], name: str, width: int) -> list[Table]:
    """The sentences of a file that must have at least `width` columns."""
    found = list(blocks(lines, name))
    if found and len(found[0][0][1]) < width:
        number, columns = found[0][0]
        raise EbmtError(f"{name}, line {number}: {len(columns)} columns, but {width} are needed")
    return [[columns for _, columns in block] for block in found]


def read_tagged(
    lines: Sequence[str], name: str, width: int = 1, known: Collection[str] | None = None
) -> Tagged:
    """The last column is the tag, and at least `width` columns come before it."""
    tables = read_tables(lines, name, width + 1)
    if not tables:
        raise EbmtError(f"{name} is empty: it has no tagged word")
    for block in blocks(lines, name) if known else ():
        for number, (*_, tag) in block:
            if known and tag not in known:
                choices = ", ".join(sorted(known)[:20])
                raise EbmtError(f"{name}, line {number}: unknown tag {tag!r}; expected {choices}")
    return Tagged(
        [[row[:-1] for row in table] for table in tables],
        [[row[-1] for row in table] for table in tables],
    )


def append_column(lines: Sequence[str], tags: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a column file, each word's with its tag at the end."""
    separator = "\t" if any("\t" in line for line in lines) else " "
    flat = (tag for row in tags for tag in row)
    return [
        line.rstrip(" \t") + separator + next(flat) if has_token(line) else line for line in lines
    ]


def is_chunk_tag(tag: str) -> bool:
    """Such as `O`, `B`, `I-LOC` or `S-PER`."""
    return tag == "O" or (tag[:1] in _CHUNK_PLACES and tag[1:2] in ("", "-"))


def chunks_of(tags: Sequence[str]) -> list[tuple[int, int, str]]:
    """The start, end and type of each chunk, as the CoNLL scorer reads IOB1, IOB2 and IOBES.

    >>> chunks_of(["I-NP", "I-NP", "B-NP", "I-VP", "O"])
    [(0, 2, 'NP'), (2, 3, 'NP'), (3, 4, 'VP')]
    """
    chunks: list[tuple[int, int, str]] = []
    is_open = False
    for at, tag in enumerate(tags):
        place, _, kind = tag.partition("-")
        if is_open and place in ("I", "E") and chunks[-1][2] == kind:
            chunks[-1] = (chunks[-1][0], at + 1, kind)
        elif place != "O":
            chunks.append((at, at + 1, kind))
        is_open = place in ("B", "I")
    return chunks


def spans_of(tags: Sequence[str]) -> list[Span]:
    """An I that follows an O opens a span, as in the CoNLL scorer."""
    return [(start, end) for start, end, _ in chunks_of(tags)]


def tags_of(spans: Sequence[Span], length: int) -> list[str]:
    tags = ["O"] * length
    for start, end in spans:
        tags[start:end] = ["B"] + ["I"] * (end - start - 1)
    return tags


def span_scores(
    found: Sequence[Sequence[Hashable]], gold: Sequence[Sequence[Hashable]]
) -> tuple[float, float, float]:
    """Precision, recall and F of exact spans, in percent."""
    hits = 100 * sum(len(set(a) & set(b)) for a, b in zip(found, gold, strict=True))
    guessed = sum(map(len, found))
    wanted = sum(map(len, gold))
    return hits / max(guessed, 1), hits / max(wanted, 1), 2 * hits / max(guessed + wanted, 1)
