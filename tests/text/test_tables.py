"""One small corpus, as scripts and spreadsheets save it."""

import csv
import io
import json

import pytest

from ebmt_torch import EbmtError
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.formats.layout import Layout

PAIRS = [
    ("Yes, tea.", "是的，茶。"),
    ('He said "no".', "他说“不”。"),
    ('"Go."', "“走。”"),
    ("English", "英语"),
    ("One; two", "一；二"),
]


def spreadsheet(rows, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **dialect).writerows(rows)
    return stream.getvalue()


def plain(rows, separator="\t"):
    return "".join(separator.join(row) + "\n" for row in rows)


def pairs_in(tmp_path, name, text, **layout):
    (tmp_path / name).write_bytes(text.encode())
    corpus = read_corpus(tmp_path / name, layout=Layout(**layout))
    return [pair for pair in zip(corpus.sources, corpus.targets, strict=True) if all(pair)]


NUMBERED = [(str(number), *pair) for number, pair in enumerate(PAIRS, 1)]
FORMS = {
    "plain.tsv": plain(PAIRS),
    "bars.txt": plain(PAIRS, " ||| "),
    "mac.tsv": plain(PAIRS).replace("\n", "\r"),
    "excel.txt": spreadsheet(PAIRS, delimiter="\t"),
    "all quoted.tsv": spreadsheet(PAIRS, delimiter="\t", quoting=csv.QUOTE_ALL),
    "comma.csv": spreadsheet(PAIRS),
    "semicolon.csv": spreadsheet(PAIRS, delimiter=";"),
    "hint.csv": "sep=;\r\n" + spreadsheet(PAIRS, delimiter=";"),
    "header.csv": spreadsheet([("Source text", "Target"), *PAIRS]),
    "turned.tsv": plain([("target", "source"), *(pair[::-1] for pair in PAIRS)]),
    "title.csv": spreadsheet([("Memory", "2026"), ("", ""), ("en", "zh"), *PAIRS, ("", "")]),
    "ids.tsv": plain(NUMBERED),
    "empty column.tsv": plain([("", *pair, "") for pair in PAIRS]),
    "notes.csv": spreadsheet(
        [("ID", "English", "Chinese", "Note"), *((*x, "ok") for x in NUMBERED)]
    ),
    "wrapped.csv": spreadsheet([("Yes,\ntea.", PAIRS[0][1]), *PAIRS[1:]]),
    "keys.jsonl": plain([json.dumps({"id": 1, "tgt": y, "src": x})] for x, y in PAIRS),
    "unknown headings.csv": spreadsheet([("Zeile", "Quelle", "Ziel"), *NUMBERED]),
    "chinese headings.csv": spreadsheet([("序号", "英文原文", "中文译文"), *NUMBERED]),
    "camel.csv": spreadsheet([("TargetText", "SourceText"), *(pair[::-1] for pair in PAIRS)]),
    "weak headings.csv": spreadsheet(
        [("Label", "Text", "Source", "Translation"), *((x[0], x[1], *x) for x in PAIRS)]
    ),
    "front matter.csv": spreadsheet(
        [*((x, "ACME") for x in "abcd"), ("", ""), ("English (UK)", "Chinese (PRC)"), *PAIRS]
    ),
    "codes.tsv": plain([("eng", "cmn_Hans", *pair) for pair in PAIRS]),
    "urls.tsv": plain([(f"https://example.org/{n}", f"doc-a-{n}", x, y) for n, x, y in NUMBERED]),
    "joined.tsv": "".join("\ufeff" + plain([("en", "zh"), *x]) for x in (PAIRS[:2], PAIRS[2:])),
    "gap.jsonl": '{"zh": "茶"}\n' + plain([json.dumps({"en": x, "zh": y})] for x, y in PAIRS),
    "metadata.jsonl": plain(
        [json.dumps({"src": "en", "source": x, "target": y, "meta": {"source": "the web"}})]
        for x, y in PAIRS
    ),
    "sides.jsonl": plain(
        [json.dumps({"target": {"lang": "zh", "text": y}, "source": {"lang": "en", "text": x}})]
        for x, y in PAIRS
    ),
    "chat.jsonl": plain(
        [json.dumps({"messages": [{"role": "user", "content": x}, {"role": "bot", "content": y}]})]
        for x, y in PAIRS
    ),
    "array.json": json.dumps([{"source": x, "target": y} for x, y in PAIRS], indent=2),
    "nested.txt": plain([json.dumps({"translation": {"en": x, "zh": y}})] for x, y in PAIRS),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_pairs(tmp_path, name):
    assert pairs_in(tmp_path, name, FORMS[name]) == PAIRS


def test_columns_are_chosen_by_language_name_or_number(tmp_path):
    text = plain([("ja", "zh", "en"), *(("茶です", y, x) for x, y in PAIRS)])
    with pytest.raises(EbmtError, match=r"columns=.NAME"):
        pairs_in(tmp_path, "f", text)
    for layout in ({"source": "en", "target": "zh"}, {"columns": ["EN", "zh"]}, {"columns": "32"}):
        assert pairs_in(tmp_path, "f", text, **layout) == PAIRS
    with pytest.raises(EbmtError, match="no column '4'"):
        pairs_in(tmp_path, "f", text, columns="34")


def test_the_language_and_script_asked_for_are_the_ones_read(tmp_path):
    text = plain([("en_US", "zh_TW", "Chinese (Simplified)"), *((x, "茶", y) for x, y in PAIRS)])
    assert pairs_in(tmp_path, "f", text, source="en", target="zh-CN") == PAIRS
    with pytest.raises(EbmtError, match="no column in zh"):
        pairs_in(tmp_path, "f", plain([("English", "French"), *PAIRS]), source="en", target="zh")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("f.jsonl", '{"src": "Go.", "tgt": ["走。", "去。"], "tags": ["a b", "c d"]}'),
        ("f.tsv", "source\ttarget\nGo.\t走。\t去。"),
        ("f.tsv", "Reference\ten\tzh\tref 2\nmain.c:1\tGo.\t走。\t去。"),
    ],
)
def test_further_references_are_kept_and_nothing_else(tmp_path, name, text):
    (tmp_path / name).write_text(text, "utf-8")
    assert read_corpus(tmp_path / name).references == [["走。", "去。"]]


@pytest.mark.parametrize(
    "pairs",
    [
        [("English", "英语"), ("Chinese", "中文")],
        [('"Open', "甲"), ('close"', "乙"), ("a", "丙")],
        [('"Hello."', '"你好。"'), ("Bye.", "再见。")],
        [("English text", "英文原文"), ("Tea", "茶")],
        [("a ||| b", "甲 ||| 乙")],
        [("1", "一"), ("2", "二")],
    ],
)
def test_text_that_looks_like_syntax_stays_text(tmp_path, pairs):
    assert pairs_in(tmp_path, "f", plain(pairs)) == pairs


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("f", '"Hi, Tom."\t你好\nBye\t再见\n', "line 1: .*quoted="),
        ("f.csv", "a,b;c\nd,e;f\n", "delimiter="),
        ("f.csv", 'a,甲\n"b,乙\nc,丙\n', "line 2: the quotes"),
        ("f.csv", "a,甲\n" * 20 + "b, c,乙\n", "line 21: 3 cells"),
        ("f.csv", "id,source,target\n1,Tea,\n2,Rice,\n", "no line has both"),
        ("f.csv", "en,zh\nb, c,乙\na,甲\n", "line 2: 3 cells"),
        ("f", 'a\t"甲""乙"\nb\t丙\n', "line 1: .*quoted="),
        ("f", "Yes, tea.\nNo.\nMaybe.\n", "data.train_target"),
        ("f.jsonl", '{"src": "a", "tgt": "b"}\n{"src": \n', "line 2: not a JSON"),
        ("f.xlsx", "PK\3\4\x14\0\0\0\x08\0", "save it as CSV"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, name, text, message):
    with pytest.raises(EbmtError, match=message):
        pairs_in(tmp_path, name, text)


def test_quotes_far_apart_do_not_swallow_the_rows_between(tmp_path):
    rows = [("Go.", '"走。'), ("Run.", "跑。", "快跑。"), ("Bye.", '再见。"'), ("Yes.", "是。")]
    assert pairs_in(tmp_path, "f", plain(rows)) == [row[:2] for row in rows]
