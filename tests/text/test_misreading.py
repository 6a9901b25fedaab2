"""Files that would be learned in the wrong language, from the wrong columns or segments."""

import json

import pandas as pd
import pytest

from ebmt_torch import EbmtError
from ebmt_torch.catalogues.formats.documents import Document
from ebmt_torch.catalogues.formats.xliff import fill_xliff
from ebmt_torch.catalogues.messages.entries import Outcome
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.python_data import rows_of
from tests.toy import write_tsv

TEXTS = {
    "en": ["The train leaves the station at noon.", "We have lost the keys of the house."],
    "fr": ["Le train quitte la gare à midi.", "Nous avons perdu les clés de la maison."],
    "de": ["Der Zug verlässt den Bahnhof am Mittag.", "Wir haben die Hausschlüssel verloren."],
}
EN_FR = Layout("en", "fr")


def table(path, *codes):
    return write_tsv(path, zip(*(TEXTS[code] for code in codes), strict=True))


def tmx(path, *codes):
    units = zip(
        *([f'<tuv xml:lang="{x}"><seg>{y}</seg></tuv>' for y in TEXTS[x]] for x in codes),
        strict=True,
    )
    body = "".join(f"<tu>{''.join(unit)}</tu>" for unit in units)
    path.write_text(f'<tmx><header srclang="{codes[0]}"/><body>{body}</body></tmx>', "utf-8")


def test_the_first_file_of_a_folder_settles_the_languages(tmp_path):
    tmx(tmp_path / "a.tmx", "en", "fr")
    tmx(tmp_path / "b.tmx", "fr", "en")
    assert read_corpus(tmp_path).sources == TEXTS["en"] * 2
    for write, name in ((tmx, "c.tmx"), (table, "c.tsv")):
        write(tmp_path / name, "en", "de")
        with pytest.raises(EbmtError, match=rf"{name} .*de.*a.tmx is en to fr"):
            read_corpus(tmp_path)
        (tmp_path / name).unlink()


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        (("fr", "en"), r"fr to en, not en to fr; give columns=\[2,1\]"),
        (("en", "de"), "en to de, not en to fr"),
        (("en", "de", "fr"), "more than two columns of text"),
    ],
)
def test_a_table_in_other_languages_is_refused_unless_its_columns_are_named(
    tmp_path, codes, message
):
    path = table(tmp_path / "a.tsv", *codes)
    with pytest.raises(EbmtError, match=message):
        read_corpus(path, layout=EN_FR)
    assert read_corpus(path, layout=Layout("en", "fr", ["1", "2"])).targets == TEXTS[codes[1]]


def test_keys_are_not_taken_for_sources(tmp_path):
    path = write_tsv(tmp_path / "a.tsv", [("app.quit", "Quitter"), ("app.help.about", "À propos")])
    with pytest.raises(EbmtError, match="has ids in column 1"):
        read_corpus(path, layout=EN_FR)


@pytest.mark.parametrize("gap", [None, float("nan"), pd.NA])
def test_a_missing_value_is_an_empty_side(gap, tmp_path):
    rows = [(TEXTS["en"][0], gap), ("None", "Aucun")]
    frame = pd.DataFrame(rows, columns=["en", "fr"], dtype=object)
    frame.astype(str).to_csv(tmp_path / "a.csv", index=False)
    records = [{"en": rows[0][0], "fr": float("nan")}, {"en": "None", "fr": "Aucun"}]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    for data in (rows, frame, tmp_path / "a.csv", tmp_path / "a.jsonl"):
        assert [list(x) for _, x in rows_of(data, "it", EN_FR).rows] == [
            [rows[0][0], ""],
            [*rows[1]],
        ]


def filled(text):
    def shouted(entries):
        return [
            Outcome([x.source.upper().replace("<X", "<x").replace("</X", "</x")]) for x in entries
        ]

    return fill_xliff(Document.of(text.encode(), "a.xlf", None), shouted, "fr")[0].decode()


def test_rejected_and_locked_segments_of_trados_are_honoured(tmp_path):
    rows = [("one", "un", 'conf="ApprovedSignOff"'), ("two", "trois", 'conf="RejectedTranslation"')]
    rows += [("four", "for", 'conf="Draft"'), ("five", "", 'locked="true"'), ("six", "", "")]
    sides = [
        "".join(f'<mrk mtype="seg" mid="{n}">{x[side]}</mrk>' for n, x in enumerate(rows))
        for side in (0, 1)
    ]
    marks = "".join(f'<sdl:seg id="{n}" {x[2]}/>' for n, x in enumerate(rows))
    text = (
        '<xliff version="1.2" xmlns:sdl="http://sdl.com/FileTypes/SdlXliff/1.0"><file>'
        f'<body><trans-unit id="1"><source>all</source><seg-source>{sides[0]}'
        f"</seg-source><target>{sides[1]}</target><sdl:seg-defs>{marks}</sdl:seg-defs></trans-unit>"
        "</body></file></xliff>"
    )
    (tmp_path / "a.sdlxliff").write_text(text)
    assert read_corpus(tmp_path / "a.sdlxliff").targets == ["un"]
    result = filled(text)
    assert "FIVE" not in result
    assert "SIX" in result
    assert '<sdl:seg id="4" conf="Draft" origin="mt"/>' in result


def test_a_span_that_is_not_to_be_translated_stays_as_typed_across_segments():
    start, end = '<sm id="m" translate="no"/>', '<em startRef="m"/>'
    sources = (
        f'buy {start}Big <ph id="1"/>Box{end} now',
        f"see {start}Part One.",
        f"Part Two{end} too",
    )
    segments = "".join(
        f'<segment><source xml:space="preserve">{x}</source></segment>' for x in sources
    )
    result = filled(
        f'<xliff version="2.0" srcLang="en"><file><unit>{segments}</unit></file></xliff>'
    )
    for target in (
        f'BUY {start}Big <ph id="1"/>Box{end} NOW',
        f"SEE {start}Part One.",
        f"Part Two{end} TOO",
    ):
        assert f'<target xml:space="preserve">{target}</target>' in result


def test_all_the_escapes_of_po_are_read(tmp_path):
    (tmp_path / "a.po").write_text(
        r'msgid "caf\303\251\? \x41\\101"' + "\n" + r'msgstr "l\'th\xc3\xa9\42"'
    )
    corpus = read_corpus(tmp_path / "a.po")
    assert (corpus.sources, corpus.targets) == (["café? A\\101"], ["l'thé\""])


@pytest.mark.parametrize(
    ("opening", "closing"),
    [("<t{}>", "</t{}>"), ("{{k{}, select, other {{", "}}}}")],
    ids=["tags", "ICU"],
)
def test_deep_nesting_is_right_up_to_the_limit_and_refused_past_it(french_model, opening, closing):
    def nested(text, depth):
        for level in range(depth):
            text = opening.format(level) + text + closing.format(level)
        return text

    assert french_model.translate([nested("Open the file", 30)]) == [
        nested("Ouvrir le fichier", 30)
    ]
    with pytest.raises(EbmtError, match="limit of 30 nested"):
        french_model.translate([nested("Open the file", 31)])
