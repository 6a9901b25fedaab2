"""Reading a parallel corpus, in whichever format it comes.

A corpus is two files that match line by line, or any number of files of pairs: tables, JSON,
Parquet, translation memories or catalogues. The `stream_` functions give `PairRows`, whose rows are
read only as they are asked for, so a corpus may have any size. The `read_` functions read it whole.
A `Layout` holds what the user has said about the languages and the columns.
"""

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
# The readers of the kinds of file that can only be parsed whole.
_DOCUMENTS: dict[str | None, Callable[[Document, Layout], PairRows]] = {
    "xliff": read_xliff,
    "tbx": read_tbx,
    "po": lambda document, _: read_po(document),
}
# `[{` or `[[`, after any byte order mark, and with the NULs of UTF-16 or UTF-32.
_JSON_ARRAY = re.compile(rb"[\s\0\x80-\xff]*\[[\s\0]*[\[{]")


def _table_rows(
    texts: Iterator[str], is_whole: bool, name: str, kind: str | None, layout: Layout
) -> Iterator[Row]:
    """Read a table from the pieces of its text. Unless it is whole, the first piece decides how."""
    groups = split_lines(texts, name)
    if is_whole:
        lines = list(chain.from_iterable(groups))
        rest = None
    else:
        lines = next(groups, [])
        rest = chain.from_iterable(groups)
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
    """Read one file of pairs, from its first bytes and any further blocks."""
    name = name_of(path)
    kind = kind_of(name, head)
    if kind == "parquet":
        return pair_rows(record_rows(parquet_records(path)), layout, name)
    is_array = kind == "jsonl" and _JSON_ARRAY.match(head)
    if rest and (kind in _DOCUMENTS or is_array):  # these can only be parsed whole
        head = joined_within_limits(chain([head], rest), name)
        rest = None
    if kind in _DOCUMENTS:
        read_document = _DOCUMENTS[kind]
        return read_document(Document.of(head, name, encoding), layout)

    blocks = chain([head], rest or ())
    if kind == "tmx":
        codec = document_codec(head, name, encoding)
        return read_tmx(decode_blocks(blocks, name, codec), name, layout)
    texts = decode_blocks(blocks, name, encoding)
    table = _table_rows(texts, rest is None, name, kind, layout)
    return pair_rows(table, layout, name)


def _matched_lines(
    sources: Iterable[str], targets: Iterable[str], path: str | Path, target_path: str | Path
) -> Iterator[Row]:
    """Pair the lines of two files, which must have equally many."""
    pairs = zip_longest(sources, targets)
    for number, (source, target) in enumerate(pairs, 1):
        if source is None or target is None:
            shorter = number - 1
            longer = number + sum(1 for _ in pairs)
            source_count = shorter if source is None else longer
            target_count = shorter if target is None else longer
            raise EbmtError(
                f"{path} has {source_count} lines but {target_path} has {target_count}; "
                "the two sides must match line by line"
            )
        yield number, [source, target]


def _settled_language(chosen: str | None, declared: str, lines: Sequence[str]) -> str:
    """Give the user's language, or else the file's, or else a guess. It is empty if unknown."""
    if chosen:
        return chosen
    if declared:
        return declared
    return guess_language(lines).removeprefix("und")


def _first_declared(parts: Iterable[PairRows]) -> tuple[str, str]:
    """Give the first source language and the first target language that any part declares."""
    source = ""
    target = ""
    for part in parts:
        part_source, part_target = part.languages
        if not source:
            source = part_source
        if not target:
            target = part_target
    return source, target


def stream_files(
    paths: Sequence[str | Path],
    name: str,
    encoding: str | None,
    layout: Layout,
    whole: bool = False,
) -> PairRows:
    """Read several files of pairs as one corpus, whose rows are numbered through all of them.

    Where `layout` leaves a language open, the first file settles it for the others.
    """
    first, sample = with_sample(stream_pairs(paths[0], None, encoding, layout, whole))
    if len(paths) == 1:
        return first
    declared_source, declared_target = first.languages
    source = _settled_language(layout.source, declared_source, sample.sources)
    target = _settled_language(layout.target, declared_target, sample.targets)
    settled = replace(layout, source=source or None, target=target or None)

    def open_file(path: str | Path) -> PairRows:
        try:
            return stream_pairs(path, None, encoding, settled, whole)
        except EbmtError as error:
            cause = "" if settled == layout else f" ({paths[0]} is {source} to {target})"
            raise EbmtError(f"{error}{cause}") from None

    # A table is opened only in its turn, as each holds the head of its file.
    opened = {path: open_file(path) for path in paths[1:] if kind_of(str(path)) in _DOCUMENTS}
    opened[paths[0]] = first
    entries: list[Entry] = []

    def all_cells() -> Iterator[Sequence[str]]:
        for path in paths:
            part = opened[path] if path in opened else open_file(path)
            for _, cells in part.rows:
                yield cells
            entries.extend(part.entries)

    languages = _first_declared(opened[path] for path in paths if path in opened)
    return PairRows(enumerate(all_cells(), 1), name, languages, entries)


def stream_pairs(
    path: str | Path,
    target_path: str | Path | None = None,
    encoding: str | None = None,
    layout: Layout = _OPEN_LAYOUT,
    whole: bool = False,
) -> PairRows:
    """Read the files of pairs that `path` names or, with a `target_path`, two files line by line.

    What is read `whole` has a limit on its size.
    """
    if target_path is not None:
        read = read_lines if whole else each_line
        sources = read(path, encoding)
        targets = read(target_path, encoding)
        pairs = PairRows(_matched_lines(sources, targets, path, target_path), str(path))
        return in_direction(pairs, layout)
    if names_many(path):
        paths = corpus_paths(str(path), layout.target)
        return stream_files(paths, str(path), encoding, layout, whole)
    if whole:
        head = read_bytes(path)
        rest = None
    else:
        head, rest = read_head(path)
    return in_direction(_file_rows(path, head, rest, encoding, layout), layout)


def read_pairs(
    path: str | Path, encoding: str | None = None, layout: Layout = _OPEN_LAYOUT
) -> tuple[list[Row], tuple[str, str]]:
    """Read all rows of a source and its references, and the languages that the file declares."""
    pairs = stream_pairs(path, None, encoding, layout, whole=True)
    rows = [(number, list(cells)) for number, cells in pairs.rows]
    return rows, pairs.languages


def read_corpus(
    path: str | Path,
    target_path: str | Path | None = None,
    encoding: str | None = None,
    layout: Layout = _OPEN_LAYOUT,
) -> Corpus:
    """Read all of a corpus into memory. The arguments are those of `stream_pairs`."""
    return Corpus.of(stream_pairs(path, target_path, encoding, layout, whole=True))


def read_terms(path: str | Path, encoding: str | None, layout: Layout) -> list[tuple[str, str]]:
    """Read a glossary's terms and their translations. An empty one keeps a term as it is."""
    rows, _ = read_pairs(path, encoding, replace(layout, of_terms=True))
    terms = [(cells[0].strip(), cells[1].strip()) for _, cells in rows if cells[0].strip()]
    if not terms:
        raise EbmtError(f"the glossary {name_of(path)} has no terms")
    return terms
