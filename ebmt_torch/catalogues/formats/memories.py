"""Writing pairs as TMX, TSV or CSV, so that our reader and others get the same pairs back."""

import csv
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from importlib.metadata import version
from typing import IO, Any

from lxml import etree

from ebmt_torch.catalogues.formats.documents import NOT_XML
from ebmt_torch.catalogues.formats.tmx import ENTRY_PROPERTY
from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.errors import EbmtError

Pair = tuple[str, str]
MEMORY_FORMATS = ("tmx", "tsv", "csv")
_UNKNOWN_LANGUAGE = "und"


def _write_unit(xml: Any, pair: Pair, languages: Sequence[str], entries: Sequence[Entry]) -> None:
    """Write one pair. Other programs read its contexts, and our reader gets each entry whole."""
    properties = [("x-context", entry.context) for entry in entries if entry.context]
    properties += [(ENTRY_PROPERTY, json.dumps(astuple(entry))) for entry in entries]
    with xml.element("tu"):
        for kind, text in properties:
            with xml.element("prop", type=kind):
                xml.write(NOT_XML.sub(" ", text))
        for code, text in zip(languages, pair, strict=True):
            with xml.element("tuv", {"xml:lang": code}), xml.element("seg"):
                xml.write(NOT_XML.sub(" ", text))
    xml.write("\n")


def write_tmx(
    pairs: Iterable[Pair],
    languages: Sequence[str],
    stream: IO[bytes],
    entries: Mapping[Pair, Sequence[Entry]],
) -> None:
    """Write a TMX file. `entries` gives the catalogue entries that a pair comes from, if any."""
    header = {
        "creationtool": "ebmt-torch",
        "creationtoolversion": version("ebmt-torch"),
        "segtype": "sentence",
        "o-tmf": "ebmt-torch",
        "datatype": "plaintext",
    }
    unwritten = dict(entries)  # a pair that is repeated has its entries only the first time
    with etree.xmlfile(stream, encoding="UTF-8") as xml:
        xml.write_declaration()
        with xml.element("tmx", version="1.4"):
            xml.write("\n", etree.Element("header", header, adminlang="en", srclang=languages[0]))
            with xml.element("body"):
                for pair in pairs:
                    _write_unit(xml, pair, languages, unwritten.pop(pair, ()))


def _needs_quotes(pairs: Sequence[Pair]) -> bool:
    """Say whether a text has a tab or starts with a quotation mark, which plain TSV cannot show."""
    texts = (text for pair in pairs for text in pair)
    return any(text[0] == '"' or "\t" in text for text in texts)


def write_table(
    pairs: Sequence[Pair], languages: Sequence[str], delimiter: str, stream: IO[str]
) -> None:
    """Write a header and the pairs. Every cell is quoted, except in a TSV file that needs none."""
    header = []
    for side, code in zip(("source", "target"), languages, strict=True):
        header.append(side if code == _UNKNOWN_LANGUAGE else f"{side} ({code})")
    rows = [header, *pairs]
    if delimiter == "\t" and not _needs_quotes(pairs):
        stream.writelines("\t".join(row) + "\n" for row in rows)
    else:
        writer = csv.writer(stream, delimiter=delimiter, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writerows(rows)


def write_memory(
    pairs: Sequence[Pair],
    languages: Sequence[str],
    kind: str,
    stream: Any,
    entries: Mapping[Pair, Sequence[Entry]],
) -> None:
    """Write pairs to the open text file `stream`, in the one of MEMORY_FORMATS that `kind` is."""
    if kind != "tmx":
        write_table(pairs, languages, "," if kind == "csv" else "\t", stream)
    elif len(set(languages) - {_UNKNOWN_LANGUAGE}) < 2:
        raise EbmtError("TMX needs two different languages, which this model lacks; write .tsv")
    else:
        write_tmx(pairs, languages, stream.buffer, entries)
