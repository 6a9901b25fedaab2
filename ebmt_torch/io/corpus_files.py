"""Reading a parallel corpus, in whichever format it comes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import decode_text, lines_of, name_of, read_bytes, read_lines
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.formats.delimited import delimited_rows
from ebmt_torch.io.formats.documents import Document, kind_of
from ebmt_torch.io.formats.json_rows import json_rows
from ebmt_torch.io.formats.layout import Layout, pair_rows
from ebmt_torch.io.formats.po import read_po
from ebmt_torch.io.formats.tmx import read_tmx
from ebmt_torch.io.formats.xliff import read_xliff
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.language_codes import agree, pairs_agree, primary
from ebmt_torch.text.normalize import guess_language

logger = logging.getLogger(__name__)

_OPEN_LAYOUT = Layout()


def _in_direction(
    rows: list[Row], own: tuple[str, str], layout: Layout, name: str
) -> tuple[list[Row], tuple[str, str]]:
    """A file that translates the other way round is turned."""
    wanted = layout.source, layout.target
    # A catalogue names one language, and at times that of its sources.
    if not own[0] and not agree(own[1], layout.target):
        source, target = (guess_language([cells[side] for _, cells in rows]) for side in (0, 1))
        if source == primary(own[1]) or target not in ("und", primary(own[1])):
            own = source, target
    if pairs_agree(own, wanted):
        return rows, own
    if pairs_agree(own[::-1], wanted):
        logger.info("%s translates the other way round, so its two sides are swapped", name)
        return [(number, cells[::-1]) for number, cells in rows], (own[1], own[0])
    found, asked = (" to ".join(code or "any" for code in pair) for pair in (own, wanted))
    raise EbmtError(f"{name} translates {found}, not {asked}")


def read_pairs(
    path: str | Path, encoding: str | None = None, layout: Layout = _OPEN_LAYOUT
) -> tuple[list[Row], tuple[str, str]]:
    """Rows of a source and its references, and the languages that the file declares."""
    name, data = name_of(path), read_bytes(path)
    kind = kind_of(name, data)
    if kind == "tmx":
        return read_tmx(Document.of(data, name, encoding), layout)
    if kind in ("xliff", "po"):
        document = Document.of(data, name, encoding)
        found = read_xliff(document, layout) if kind == "xliff" else read_po(document)
        return _in_direction(*found, layout, name)
    lines = lines_of(decode_text(data, name, encoding), name)
    if kind == "jsonl":
        return pair_rows(json_rows(lines, name), layout, name), ("", "")
    rows = delimited_rows(lines, name, layout.delimiter, layout.quoted)
    return pair_rows(rows, layout, name), ("", "")


def numbered_corpus(rows: Sequence[Row], name: str) -> Corpus:
    corpus = Corpus.from_rows([cells for _, cells in rows], name)
    return replace(corpus, line_numbers=[number for number, _ in rows])


def read_corpus(
    path: str | Path,
    target_path: str | Path | None = None,
    encoding: str | None = None,
    layout: Layout = _OPEN_LAYOUT,
) -> Corpus:
    """One file of pairs, or two files line by line."""
    if target_path is None:
        rows, languages = read_pairs(path, encoding, layout)
        return replace(numbered_corpus(rows, name_of(path)), languages=languages)
    sources, targets = read_lines(path, encoding), read_lines(target_path, encoding)
    if len(sources) != len(targets):
        raise EbmtError(
            f"{path} has {len(sources)} lines but {target_path} has {len(targets)}; "
            "the two sides must match line by line"
        )
    return Corpus.from_rows(list(zip(sources, targets, strict=True)), str(path))
