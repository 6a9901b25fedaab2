"""Reading a parallel corpus, in whichever format it comes."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from pathlib import Path

from ebmt_torch.catalogues.formats.documents import Document, document_codec, kind_of
from ebmt_torch.catalogues.formats.po import read_po
from ebmt_torch.catalogues.formats.tbx import read_tbx
from ebmt_torch.catalogues.formats.tmx import read_tmx
from ebmt_torch.catalogues.formats.xliff import read_xliff
from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.charsets import decode_blocks
from ebmt_torch.io.directions import in_direction, with_sample
from ebmt_torch.io.files import (
    each_line,
    joined_within_limits,
    name_of,
    read_bytes,
    read_head,
    read_lines,
    split_lines,
)
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.formats.delimited import delimited_rows
from ebmt_torch.io.formats.json_rows import json_rows, record_rows
from ebmt_torch.io.formats.layout import Layout, pair_rows
from ebmt_torch.io.formats.parquet import parquet_records
from ebmt_torch.io.paths import corpus_paths, names_many
from ebmt_torch.text.corpus import Corpus, PairRows
from ebmt_torch.text.guessing import guess_language

_OPEN_LAYOUT = Layout()
_DOCUMENTS: dict[str | None, Callable[[Document, Layout], PairRows]] = {
    "xliff": read_xliff,
    "tbx": read_tbx,
    "po": lambda document, _: read_po(document),
}
_JSON_ARRAY = re.compile(rb"[\s\0\x80-\xff]*\[[\s\0]*[\[{]")  # after any mark, in any UTF


def _table_rows(
    texts: Iterator[str], is_whole: bool, name: str, kind: str | None, layout: Layout
) -> Iterator[Row]:
    groups = split_lines(texts, name)
    lines = list(chain.from_iterable(groups)) if is_whole else next(groups, [])
    rest = None if is_whole else chain.from_iterable(groups)
    if kind == "jsonl":
        return json_rows(lines, rest, name)
    return delimited_rows(lines, rest, name, layout)


def _file_rows(
    path: str | Path,
    head: bytes,
    rest: Iterator[bytes] | None,
    encoding: str | None,
    layout: Layout,
) -> PairRows:
    name = name_of(path)
    kind = kind_of(name, head)
    if kind == "parquet":
        return pair_rows(record_rows(parquet_records(path)), layout, name)
    is_array = kind == "jsonl" and _JSON_ARRAY.match(head)
    if rest and (kind in _DOCUMENTS or is_array):  # these can only be parsed whole
        head = joined_within_limits(chain([head], rest), name)
        rest = None
    if kind in _DOCUMENTS:
        return _DOCUMENTS[kind](Document.of(head, name, encoding), layout)
    codec = document_codec(head, name, encoding) if kind == "tmx" else encoding
    texts = decode_blocks(chain([head], rest or ()), name, codec)
    if kind == "tmx":
        return read_tmx(texts, name, layout)
    return pair_rows(_table_rows(texts, not rest, name, kind, layout), layout, name)


def _matched_lines(
    sides: Sequence[Iterable[str]], path: str | Path, target_path: str | Path
) -> Iterator[Row]:
    pairs = zip_longest(*sides)
    for number, pair in enumerate(pairs, 1):
        if None in pair:
            longer = number + sum(1 for _ in pairs)
            sources, targets = (number - 1 if line is None else longer for line in pair)
            raise EbmtError(
                f"{path} has {sources} lines but {target_path} has {targets}; "
                "the two sides must match line by line"
            )
        yield number, list(pair)


def stream_files(
    paths: Sequence[str | Path],
    name: str,
    encoding: str | None,
    layout: Layout,
    whole: bool = False,
) -> PairRows:
    """As one corpus, whose lines are numbered through all the files.

    Where `layout` leaves a language open, the first file settles it for the others.
    """
    first, sides = with_sample(stream_pairs(paths[0], None, encoding, layout, whole))
    if not paths[1:]:
        return first
    known = zip((layout.source, layout.target), first.languages, sides, strict=True)
    source, target = (x or y or guess_language(lines).removeprefix("und") for x, y, lines in known)
    settled = replace(layout, source=source or None, target=target or None)

    def opened(path: str | Path) -> PairRows:
        try:
            return stream_pairs(path, None, encoding, settled, whole)
        except EbmtError as error:
            cause = f" ({paths[0]} is {source} to {target})" * (settled != layout)
            raise EbmtError(f"{error}{cause}") from None

    # A table is opened only in its turn, as each holds the head of its file.
    parts = {x: opened(x) for x in paths[1:] if kind_of(str(x)) in _DOCUMENTS} | {paths[0]: first}
    entries: list[Entry] = []

    def rows() -> Iterator[Sequence[str]]:
        for path in paths:
            part = parts.get(path) or opened(path)
            yield from (cells for _, cells in part.rows)
            entries.extend(part.entries)

    ordered = [parts[path] for path in paths if path in parts]
    languages = [next(filter(None, (x.languages[n] for x in ordered)), "") for n in (0, 1)]
    return PairRows(enumerate(rows(), 1), name, (languages[0], languages[1]), entries)


def stream_pairs(
    path: str | Path,
    target_path: str | Path | None = None,
    encoding: str | None = None,
    layout: Layout = _OPEN_LAYOUT,
    whole: bool = False,
) -> PairRows:
    """Files of pairs, or two files line by line. What is read `whole` has a size limit."""
    if target_path is None and names_many(path):
        paths = corpus_paths(str(path), layout.target)
        return stream_files(paths, str(path), encoding, layout, whole)
    if target_path is not None:
        sides = [(read_lines if whole else each_line)(x, encoding) for x in (path, target_path)]
        return in_direction(PairRows(_matched_lines(sides, path, target_path), str(path)), layout)
    head, rest = (read_bytes(path), None) if whole else read_head(path)
    return in_direction(_file_rows(path, head, rest, encoding, layout), layout)


def read_pairs(
    path: str | Path, encoding: str | None = None, layout: Layout = _OPEN_LAYOUT
) -> tuple[list[Row], tuple[str, str]]:
    """Rows of a source and its references, and the languages that the file declares."""
    found = stream_pairs(path, None, encoding, layout, whole=True)
    return [(number, list(cells)) for number, cells in found.rows], found.languages


def read_corpus(
    path: str | Path,
    target_path: str | Path | None = None,
    encoding: str | None = None,
    layout: Layout = _OPEN_LAYOUT,
) -> Corpus:
    return Corpus.of(stream_pairs(path, target_path, encoding, layout, whole=True))


def read_terms(path: str | Path, encoding: str | None, layout: Layout) -> list[tuple[str, str]]:
    """Each term of a glossary with a translation, which is empty if it is to be left alone."""
    rows = read_pairs(path, encoding, replace(layout, of_terms=True))[0]
    terms = [(cells[0].strip(), cells[1].strip()) for _, cells in rows if cells[0].strip()]
    if not terms:
        raise EbmtError(f"the glossary {name_of(path)} has no terms")
    return terms
