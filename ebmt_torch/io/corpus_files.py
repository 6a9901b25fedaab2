"""Reading a parallel corpus, in whichever format it comes."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.charsets import decode_blocks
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
from ebmt_torch.io.formats.documents import Document, document_codec, kind_of
from ebmt_torch.io.formats.json_rows import json_rows, record_rows
from ebmt_torch.io.formats.layout import Layout, pair_rows
from ebmt_torch.io.formats.parquet import parquet_records
from ebmt_torch.io.formats.po import read_po
from ebmt_torch.io.formats.tmx import read_tmx
from ebmt_torch.io.formats.xliff import read_xliff
from ebmt_torch.io.paths import corpus_paths, names_many
from ebmt_torch.text.corpus import Corpus, PairRows
from ebmt_torch.text.guessing import guess_language
from ebmt_torch.text.language_codes import agree, pairs_agree, primary

logger = logging.getLogger(__name__)

_OPEN_LAYOUT = Layout()
_JSON_ARRAY = re.compile(rb"[\s\0\x80-\xff]*\[[\s\0]*[\[{]")  # after any mark, in any UTF


def _in_direction(found: PairRows, layout: Layout) -> PairRows:
    """A file that translates the other way round is turned."""
    wanted, own, name = (layout.source, layout.target), found.languages, found.name
    # A catalogue names one language, and at times that of its sources.
    if not own[0] and not agree(own[1], layout.target):
        source, target = (guess_language([x[side] for _, x in found.rows]) for side in (0, 1))
        is_plain = primary(target) in ("zh", "ja", "en") and not agree(target, own[1])
        own = (source, target) if is_plain or primary(source) == primary(own[1]) else own
    if pairs_agree(own, wanted):
        return replace(found, languages=own)
    if pairs_agree(own[::-1], wanted):
        logger.info("%s translates the other way round, so its two sides are swapped", name)
        return PairRows([(n, cells[::-1]) for n, cells in found.rows], name, (own[1], own[0]))
    given, asked = (" to ".join(code or "any" for code in pair) for pair in (own, wanted))
    raise EbmtError(f"{name} translates {given}, not {asked}")


def _table_rows(
    texts: Iterator[str], is_whole: bool, name: str, kind: str | None, layout: Layout
) -> Iterator[Row]:
    groups = split_lines(texts, name)
    lines = list(chain.from_iterable(groups)) if is_whole else next(groups, [])
    rest = None if is_whole else chain.from_iterable(groups)
    if kind == "jsonl":
        return json_rows(lines, rest, name)
    return delimited_rows(lines, rest, name, layout.delimiter, layout.quoted)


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
        return PairRows(pair_rows(record_rows(parquet_records(path)), layout, name), name)
    is_array = kind == "jsonl" and _JSON_ARRAY.match(head)
    if rest and (kind in ("xliff", "po") or is_array):  # these can only be parsed whole
        head, rest = joined_within_limits(chain([head], rest), name), None
    if kind in ("xliff", "po"):
        document = Document.of(head, name, encoding)
        found = read_xliff(document, layout) if kind == "xliff" else read_po(document)
        return _in_direction(found, layout)
    codec = document_codec(head, name, encoding) if kind == "tmx" else encoding
    texts = decode_blocks(chain([head], rest or ()), name, codec)
    if kind == "tmx":
        units, languages = read_tmx(texts, name, layout)
        return PairRows(units, name, languages)
    return PairRows(pair_rows(_table_rows(texts, not rest, name, kind, layout), layout, name), name)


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
    """As one corpus, whose lines are numbered through all the files."""

    def opened(path: str | Path) -> PairRows:
        return stream_pairs(path, None, encoding, layout, whole)

    if not paths[1:]:
        return opened(paths[0])
    # A table is opened only in its turn, as each holds the head of its file.
    parts = {x: opened(x) for x in paths if x is paths[0] or kind_of(str(x)) in ("po", "xliff")}
    rows = (cells for path in paths for _, cells in (parts.get(path) or opened(path)).rows)
    source, target = (
        next(filter(None, (x.languages[n] for x in parts.values())), "") for n in (0, 1)
    )
    entries = [entry for part in parts.values() for entry in part.entries]
    return PairRows(enumerate(rows, 1), name, (source, target), entries)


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
        return PairRows(_matched_lines(sides, path, target_path), str(path))
    head, rest = (read_bytes(path), None) if whole else read_head(path)
    return _file_rows(path, head, rest, encoding, layout)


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
