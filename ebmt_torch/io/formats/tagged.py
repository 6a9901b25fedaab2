"""Tagged column files, as CRF++ reads them, and the spans that their tags mark.

Such a file has a token on each line, with its tag in the last column. A table is one sentence, as a
row of columns for each token. To mark a span, or chunk, the tag B begins it, I continues it, and O
is outside any. A type may follow, as in B-PER.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import blocks, has_token
from ebmt_torch.io.formats.templates import Table

Span = tuple[int, int]  # the first token, and one past the last
_CHUNK_PLACES = ("B", "I", "E", "S")  # at its beginning, inside, at its end, and single


class Chunk(NamedTuple):
    """A span of tokens, and its type."""

    start: int
    end: int  # one past its last token
    kind: str


class SpanScores(NamedTuple):
    """How well spans were found, in percent."""

    precision: float
    recall: float
    f_score: float


@dataclass(frozen=True)
class Tagged:
    """The sentences of a column file, with their tags apart."""

    tables: list[Table]  # without the tags
    tags: list[list[str]]

    @property
    def width(self) -> int:
        """The number of columns before the tag."""
        return len(self.tables[0][0])


def read_tables(lines: Sequence[str], name: str, width: int) -> list[Table]:
    """Read the sentences of a file that must have at least `width` columns."""
    sentences = list(blocks(lines, name))
    if sentences:
        number, columns = sentences[0][0]  # `blocks` has checked that all rows are as wide
        if len(columns) < width:
            raise EbmtError(
                f"{name}, line {number}: {len(columns)} columns, but {width} are needed"
            )
    tables: list[Table] = []
    for rows in sentences:
        tables.append([columns for _, columns in rows])
    return tables


def _require_known_tags(lines: Sequence[str], name: str, known: Collection[str]) -> None:
    for rows in blocks(lines, name):
        for number, columns in rows:
            tag = columns[-1]
            if tag not in known:
                choices = ", ".join(sorted(known)[:20])
                raise EbmtError(f"{name}, line {number}: unknown tag {tag!r}; expected {choices}")


def read_tagged(
    lines: Sequence[str], name: str, width: int = 1, known: Collection[str] | None = None
) -> Tagged:
    """Read a file with at least `width` columns before the tag, which must be a `known` one.

    >>> read_tagged(["the DT B", "cat NN I"], "a.txt")
    Tagged(tables=[[['the', 'DT'], ['cat', 'NN']]], tags=[['B', 'I']])
    """
    tables = read_tables(lines, name, width + 1)
    if not tables:
        raise EbmtError(f"{name} is empty: it has no tagged word")
    if known:
        _require_known_tags(lines, name, known)
    tagged = Tagged([], [])
    for table in tables:
        tagged.tables.append([row[:-1] for row in table])
        tagged.tags.append([row[-1] for row in table])
    return tagged


def append_column(lines: Sequence[str], tags: Sequence[Sequence[str]]) -> list[str]:
    """Add a tag to the end of each token's line. `tags` has a row for each sentence."""
    separator = "\t" if any("\t" in line for line in lines) else " "
    all_tags = (tag for row in tags for tag in row)
    tagged_lines = []
    for line in lines:
        if has_token(line):
            line = line.rstrip(" \t") + separator + next(all_tags)
        tagged_lines.append(line)
    return tagged_lines


def is_chunk_tag(tag: str) -> bool:
    """Say whether a tag marks chunks, as `O`, `B`, `I-LOC` and `S-PER` do."""
    return tag == "O" or (tag[:1] in _CHUNK_PLACES and tag[1:2] in ("", "-"))


def chunks_of(tags: Sequence[str]) -> list[Chunk]:
    """List the chunks of a sentence, as the CoNLL scorer reads IOB1, IOB2 and IOBES tags.

    >>> [tuple(chunk) for chunk in chunks_of(["I-NP", "I-NP", "B-NP", "I-VP", "O"])]
    [(0, 2, 'NP'), (2, 3, 'NP'), (3, 4, 'VP')]
    """
    chunks: list[Chunk] = []
    is_open = False
    for position, tag in enumerate(tags):
        place, _, kind = tag.partition("-")
        if is_open and place in ("I", "E") and chunks[-1].kind == kind:
            chunks[-1] = Chunk(chunks[-1].start, position + 1, kind)
        elif place != "O":
            chunks.append(Chunk(position, position + 1, kind))
        is_open = place in ("B", "I")
    return chunks


def spans_of(tags: Sequence[str]) -> list[Span]:
    """List the spans without their types. An I after an O opens one, as in the CoNLL scorer."""
    return [(chunk.start, chunk.end) for chunk in chunks_of(tags)]


def tags_of(spans: Sequence[Span], length: int) -> list[str]:
    """Give the tags of a sentence with these spans.

    >>> tags_of([(1, 3)], 4)
    ['O', 'B', 'I', 'O']
    """
    tags = ["O"] * length
    for start, end in spans:
        tags[start:end] = ["B"] + ["I"] * (end - start - 1)
    return tags


def span_scores(
    guessed: Sequence[Sequence[Hashable]], gold: Sequence[Sequence[Hashable]]
) -> SpanScores:
    """Score the guessed spans of each sentence against the true ones. Only exact ones count."""
    hits = 0
    for guessed_spans, gold_spans in zip(guessed, gold, strict=True):
        hits += len(set(guessed_spans) & set(gold_spans))
    guessed_count = sum(len(spans) for spans in guessed)
    gold_count = sum(len(spans) for spans in gold)
    return SpanScores(
        precision=100 * hits / max(guessed_count, 1),
        recall=100 * hits / max(gold_count, 1),
        f_score=200 * hits / max(guessed_count + gold_count, 1),
    )
