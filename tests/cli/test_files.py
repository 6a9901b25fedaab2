from pathlib import Path

import polib

from tests.toy import UNSEEN, toy_pairs

SOURCE, TARGET = UNSEEN[0]


def memory(pairs):
    units = "".join(
        f'<tu><tuv xml:lang="zh-CN"><seg>{y}</seg></tuv>'
        f'<tuv xml:lang="EN"><seg>{x}</seg></tuv></tu>'
        for x, y in pairs
    )
    return f'<tmx><header srclang="en"/><body>{units}</body></tmx>'


def test_a_memory_trains_adds_and_evaluates(ebmt):
    Path("a.tmx").write_text(memory(toy_pairs()), encoding="utf-16")
    Path("b.tmx").write_text(memory([("Two\nlines", "两\n行")]), encoding="utf-8")
    ebmt("train", "model=hiero", "data.train=a.tmx", "checkpoint=m")
    ebmt("add", "checkpoint=m", "input=b.tmx")
    assert (
        ebmt("translate", "checkpoint=m", stdin=f"Two lines\n{SOURCE}").out == f"两 行\n{TARGET}\n"
    )
    rows = ["A title", "", "no;Chinese;English", f"1;{TARGET};{SOURCE}", ";;", "2;;Alone."]
    Path("t.csv").write_text("\r\n".join(rows), encoding="utf-8-sig")
    result = ebmt("evaluate", "checkpoint=m", "data.test=t.csv")
    assert result.out.startswith("BLEU 100.00")
    assert "skipped 1 lines with no reference (lines 6)" in result.err


def test_a_catalogue_is_filled_in_place(ebmt):
    Path("a.po").write_text(f'msgid "\\n  {SOURCE} \\nI like tea.\\n"\nmsgstr ""\n')
    ebmt("translate", "checkpoint=model", "input=a.po", "output=a.po")
    (entry,) = polib.pofile("a.po")
    assert (entry.msgstr, entry.fuzzy) == (f"\n  {TARGET} \n我喜欢茶。\n", True)


def test_xliff_codes_stay_around_their_words(ebmt):
    unit = '<trans-unit id="1"><source>We need <g id="7">coffee</g>.</source></trans-unit>'
    out = ebmt("translate", "checkpoint=model", "format=xliff", stdin=f"<xliff>{unit}</xliff>").out
    assert '>我们需要<g id="7">咖啡</g>。</target>' in out
