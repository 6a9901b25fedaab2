"""Writing pairs as TMX, TSV or CSV, so that our reader and others get the same pairs back."""

import csv
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import IO

from lxml import etree

from ebmt_torch.io.formats.documents import NOT_XML

Pair = tuple[str, str]


def write_tmx(pairs: Iterable[Pair], languages: Sequence[str], stream: IO[bytes]) -> None:
    header = {"creationtool": "ebmt-torch", "creationtoolversion": version("ebmt-torch")}
    header |= {"segtype": "sentence", "o-tmf": "ebmt-torch", "datatype": "plaintext"}
    with etree.xmlfile(stream, encoding="UTF-8") as xml:
        xml.write_declaration()
        with xml.element("tmx", version="1.4"):
            xml.write("\n", etree.Element("header", header, adminlang="en", srclang=languages[0]))
            with xml.element("body"):
                for pair in pairs:
                    with xml.element("tu"):
                        for code, text in zip(languages, pair, strict=True):
                            with xml.element("tuv", {"xml:lang": code}), xml.element("seg"):
                                xml.write(NOT_XML.sub(" ", text))
                    xml.write("\n")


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
