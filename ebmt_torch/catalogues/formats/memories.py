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
MEMORY_FORMATS = "tmx", "tsv", "csv"


def _write_unit(xml: Any, pair: Pair, languages: Sequence[str], entries: Sequence[Entry]) -> None:
    """Other programs read the contexts. Our own reader gets each entry back whole."""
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
    """`entries` are those of the catalogues that a pair comes from."""
    header = {"creationtool": "ebmt-torch", "creationtoolversion": version("ebmt-torch")}
    header |= {"segtype": "sentence", "o-tmf": "ebmt-torch", "datatype": "plaintext"}
    unwritten = dict(entries)
    with etree.xmlfile(stream, encoding="UTF-8") as xml:
        xml.write_declaration()
        with xml.element("tmx", version="1.4"):
            xml.write("\n", etree.Element("header", header, adminlang="en", srclang=languages[0]))
            with xml.element("body"):
                for pair in pairs:
                    _write_unit(xml, pair, languages, unwritten.pop(pair, ()))


def write_table(
    pairs: Sequence[Pair], languages: Sequence[str], delimiter: str, stream: IO[str]
) -> None:
    """A TSV file is plain, unless a text has a tab or starts with a quotation mark."""
    sides = zip(("source", "target"), languages, strict=True)
    rows = [[side if code == "und" else f"{side} ({code})" for side, code in sides], *pairs]
    if delimiter == "\t" and not any(x[0] == '"' or "\t" in x for pair in pairs for x in pair):
        stream.writelines("\t".join(row) + "\n" for row in rows)
    else:
        csv.writer(
            stream, delimiter=delimiter, quoting=csv.QUOTE_ALL, lineterminator="\n"
        ).writerows(rows)


def write_memory(
    pairs: Sequence[Pair],
    languages: Sequence[str],
    kind: str,
    stream: Any,
    entries: Mapping[Pair, Sequence[Entry]],
) -> None:
    """`kind` is one of MEMORY_FORMATS, and `stream` an open text file."""
    if kind != "tmx":
        write_table(pairs, languages, "," if kind == "csv" else "\t", stream)
    elif len({*languages} - {"und"}) < 2:
        raise EbmtError("TMX needs two different languages, which this model lacks; write .tsv")
    else:
        write_tmx(pairs, languages, stream.buffer, entries)
