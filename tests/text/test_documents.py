import polib
import pytest
from lxml import etree

from ebmt_torch import EbmtError
from ebmt_torch.catalogues.formats.documents import Document
from ebmt_torch.catalogues.formats.po import fill_po
from ebmt_torch.catalogues.formats.xliff import fill_xliff
from ebmt_torch.catalogues.messages.entries import Outcome
from ebmt_torch.io.corpus_files import read_pairs
from ebmt_torch.io.formats.layout import Layout

TMX = """<?xml version="1.0" encoding="UTF-16"?>
<!DOCTYPE tmx SYSTEM "tmx14.dtd">
<tmx version="1.4"><header srclang="EN-us"/><body>
<tu><tuv xml:lang="ja"><seg>茶</seg></tuv>
<tuv xml:lang="EN-us"><seg>Hot <bpt i="1">&lt;b></bpt><hi>tea</hi><ept i="1">&lt;/b></ept><ph>{\\par}</ph></seg></tuv>
<tuv xml:lang="zh-TW"><seg>熱茶</seg></tuv><tuv xml:lang="zh-CN"><seg>热茶</seg></tuv></tu>
<tu><tuv lang="en"><seg>Rice</seg></tuv><tuv lang="zh-TW"><seg>飯</seg></tuv></tu>
</body></tmx>"""  # noqa: E501

PO = """# A catalogue.
msgid ""
msgstr ""
"Content-Type: text/plain; charset=UTF-8\\n"
"Plural-Forms: nplurals=2; plural=n != 1;\\n"

msgctxt "menu"
msgid   "Tea"
msgstr  "茶"

#, fuzzy
msgid "Rice"
msgstr "米"

msgid "one cup"
msgid_plural "cups"
msgstr[0] "一杯"
msgstr[1] "几杯"

#: a.py:1
#, python-format
msgid ""
"Say \\"%s\\"\\n"
msgstr ""

#~ msgid "Old"
#~ msgstr "旧"

#| msgid "bowls"
msgid "bowl"
msgid_plural "bowls"
msgstr[0] ""
msgstr[1] ""
"""

XLIFF_1 = """<?xml version='1.0'?><!-- kept -->
<xliff xmlns="urn:oasis:names:tc:xliff:document:1.2" version="1.2">
<file source-language="en" target-language="zh"><body>
  <trans-unit id="1"><source>Tea</source><target state="final">茶</target></trans-unit>
  <trans-unit id="2"><source>Rice</source><target state="needs-review-translation">米</target></trans-unit>
  <group translate="no"><trans-unit id="3"><source>Logo</source></trans-unit></group>
  <trans-unit id="4">
    <source>a <g id="1">b<x id="2"/></g> &amp; <ph id="3">{0}</ph></source>
    <note>n</note>
  </trans-unit>
</body></file></xliff>
"""  # noqa: E501

XLIFF_2 = """<xliff xmlns="urn:oasis:names:tc:xliff:document:2.0" version="2.0" srcLang="en">
<file id="f"><unit id="1"><segment><source>a <pc id="1">b</pc></source></segment></unit></file>
</xliff>"""


def cells(tmp_path, data, name="f", **layout):
    (tmp_path / name).write_bytes(data)
    return [row for _, row in read_pairs(tmp_path / name, layout=Layout(**layout))[0]]


def shout(entries):
    texts = ([x.source_of(form).upper() for form in range(len(x.targets))] for x in entries)
    return [Outcome([x.replace("<X", "<x").replace("</X", "</x") for x in own]) for own in texts]


def document(text, codec="utf-8"):
    return Document.of(text.encode(codec), "f", None)


@pytest.mark.parametrize("codec", ["utf-16", "utf-8"])
def test_tmx_gives_the_two_chosen_languages(tmp_path, codec):
    data = TMX.encode(codec)
    assert cells(tmp_path, data, target="zh-cn") == [["Hot <b>tea</b>", "热茶"], ["Rice", ""]]
    assert cells(tmp_path, data, source="ja", target="en")[0] == ["茶", "Hot <b>tea</b>"]
    with pytest.raises(EbmtError, match=r"ja, en-us, zh-tw.*data\.tgt="):
        cells(tmp_path, data)


def test_entities_are_neither_expanded_nor_fetched(tmp_path):
    (tmp_path / "own.dtd").write_text('<!ENTITY word "Rice">')
    body = TMX.replace("Rice", "&word;")
    for doctype in (f'SYSTEM "{tmp_path}/own.dtd"', '[<!ENTITY word "Rice">]'):
        with pytest.raises(EbmtError, match="never expanded"):
            cells(
                tmp_path, body.replace('SYSTEM "tmx14.dtd"', doctype).encode(), "f.tmx", target="zh"
            )


def test_only_translated_entries_are_read(tmp_path):
    expected = [["Tea", "茶"], ["one cup", "一杯"], ["cups", "几杯"]]
    assert cells(tmp_path, PO.encode()) == expected
    assert cells(tmp_path, PO.replace("UTF-8", "GBK").encode("gbk")) == expected
    assert cells(tmp_path, XLIFF_1.encode()) == expected[:1]
    assert cells(tmp_path, XLIFF_1.encode(), source="zh") == [["茶", "Tea"]]
    with pytest.raises(EbmtError, match="translates en to zh, not ja"):
        cells(tmp_path, XLIFF_1.encode(), source="ja")


@pytest.mark.parametrize(
    ("ending", "codec"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r", "utf-8")]
)
def test_filling_a_catalogue_changes_only_its_empty_entries(ending, codec):
    expected = (
        PO.replace("#, python", "#, fuzzy, python")
        .replace('\\n"\nmsgstr ""', '\\n"\nmsgstr "SAY \\"%S\\"\\n"')
        .replace("#| ", "#, fuzzy\n#| ")
        .replace('[0] ""\nmsgstr[1] ""', '[0] "BOWL"\nmsgstr[1] "BOWLS"')
    )
    filled = fill_po(document(PO.replace("\n", ending), codec), shout, "zh")
    assert filled == (expected.replace("\n", ending).encode(codec), 2)


def test_a_catalogue_whose_charset_lacks_the_translation_becomes_utf8():
    text = 'msgid ""\nmsgstr ""\n"Content-Type: text/plain; charset=ISO-8859-1\\n"\n\n'
    text += 'msgid "thé"\nmsgstr ""'
    filled = fill_po(document(text, "latin-1"), lambda _: [Outcome(["茶"])], "zh")[0].decode()
    assert "charset=UTF-8" in filled
    assert [(entry.msgid, entry.msgstr) for entry in polib.pofile(filled)] == [("thé", "茶")]


def test_filling_xliff_keeps_inline_codes_and_all_else():
    target = '<target state="needs-review-translation" state-qualifier="mt-suggestion">'
    target += 'A <g id="1">B<x id="2"/></g> &amp; <ph id="3">{0}</ph></target>\n    '
    expected = XLIFF_1.replace("<note>", target + "<note>")
    assert fill_xliff(document(XLIFF_1), shout, "zh") == (expected.encode(), 1)
    filled = fill_xliff(document(XLIFF_2), shout, "zh")[0].decode()
    assert '<segment state="initial" subState="ebmt:needs-review">' in filled
    assert '<target>A <pc id="1">B</pc></target>' in filled
    assert 'trgLang="zh"' in filled


def xliff(*files):
    parts = (f'<file source-language="en" target-language="{x}">{y}</file>' for x, y in files)
    return f"<xliff>{''.join(parts)}</xliff>"


def test_the_sentences_that_a_cat_tool_marked_are_read_and_filled_one_by_one(tmp_path):
    marks = '<mrk mtype="seg" mid="1">{}</mrk> <mrk mtype="seg" mid="2">{}</mrk>'
    unit = f"<source>One. Two.</source><seg-source>{marks.format('One.', 'Two.')}</seg-source>"
    unit += "<target>" + marks.format('<mrk mtype="term">一</mrk>。', "") + "</target>"
    text = xliff(("zh", f'<trans-unit approved="yes">{unit}</trans-unit>'))
    assert cells(tmp_path, text.encode()) == [["One.", "一。"]]
    filled = fill_xliff(document(text), shout, "zh")[0].decode()
    assert marks.format('<mrk mtype="term">一</mrk>。', "TWO.") in filled
    assert 'approved="no"' in filled


def test_only_the_part_of_an_xliff_file_in_our_language_is_read_and_filled(tmp_path):
    units = "<trans-unit><source>Tea</source><target>{}</target></trans-unit>"
    units += '<trans-unit><source>Rice</source><target state="new">Rice</target></trans-unit>'
    text = xliff(("fr", units.format("Thé")), ("zh-CN", units.format("茶")))
    assert cells(tmp_path, text.encode(), target="zh") == [["Tea", "茶"]]
    filled, count = fill_xliff(document(text), shout, "zh")
    assert (count, filled.index(b"RICE") > filled.index(b"zh-CN")) == (1, True)
    with pytest.raises(EbmtError, match="asks for fr"):
        fill_xliff(document(text), shout, "ja")


@pytest.mark.parametrize("language", ["Chinese", "zh_CN@latin", "en"])
def test_a_catalogue_may_name_its_language_loosely(tmp_path, language):
    text = f'msgid ""\nmsgstr "Language: {language}\\n"\n\nmsgid "Open the file"\nmsgstr "打开"\n\n'
    text += 'msgid "one file"\nmsgid_plural "%d files"\nmsgstr[0] "%d个文件"\n'
    expected = [["Open the file", "打开"], ["%d files", "%d个文件"]]
    assert cells(tmp_path, text.encode(), source="en", target="zh") == expected


def test_a_memory_from_windows_with_long_codes_and_a_break(tmp_path):
    text = '<?xml version="1.0" encoding="Shift_JIS"?><tmx><tu><tuv lang="jpn"><seg>①茶</seg></tuv>'
    text += '<tuv lang="eng"><seg>hot<ph type="lb"/>tea</seg></tuv></tu></tmx>'
    assert cells(tmp_path, text.encode("cp932"), source="en", target="ja") == [["hot tea", "①茶"]]


@pytest.mark.parametrize(
    ("name", "layout", "count", "pair"),
    [
        ("tmx/test-level2.tmx", {}, 4, ["entuv", "betuv"]),
        ("tmx/test-multiple-tuv14.tmx", {"target": "de"}, 2, ["Hello World!", "Hallo Welt!"]),
        ("tmx/en-US_en-GB_fr_sr.tmx", {"source": "en-US", "target": "en-GB"}, 1, ["XXx", "XXX"]),
        ("xliff/states.xlf", {}, 4, ["One", "Un"]),
        ("xliff/en-ca.xlf", {}, 3, ["This is a test", "Això és una prova"]),
        ("po/test_ufeff.po", {}, 1, ["foo", "bar"]),
    ],
)
def test_public_samples_are_read(shared, name, layout, count, pair):
    rows = read_pairs(shared / "formats" / name, layout=Layout(**layout))[0]
    pairs = [row for _, row in rows if all(row)]
    assert (len(pairs), pairs[0]) == (count, pair)


def test_public_samples_are_filled_and_keep_their_translations(shared, tmp_path):
    for path in [*(shared / "formats/po").iterdir(), *(shared / "formats/xliff").iterdir()]:
        original = Document.of(path.read_bytes(), path.name, None)
        if path.suffix == ".po":
            data = fill_po(original, shout, "und")[0]
            assert not polib.pofile(
                data.decode(original.codec).lstrip("\ufeff")
            ).untranslated_entries()
        else:
            data = fill_xliff(original, shout, "und")[0]
            assert etree.fromstring(data).find(".//{*}target") is not None
        assert cells(tmp_path, data, path.name) == [row for _, row in read_pairs(path)[0]]
