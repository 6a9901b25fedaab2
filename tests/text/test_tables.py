"""One small corpus, as scripts and spreadsheets save it."""

import csv
import io
import json

import pytest

from ebmt_torch import EbmtError
from ebmt_torch.text.corpus_files import read_corpus
from ebmt_torch.text.headers import Layout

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


@pytest.mark.parametrize(
    "pairs",
    [
        [("English", "英语"), ("Chinese", "中文")],
        [('"Open', "甲"), ('close"', "乙"), ("a", "丙")],
        [('"Hello."', '"你好。"'), ("Bye.", "再见。")],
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
        ("f", "Yes, tea.\nNo.\nMaybe.\n", "data.train_target"),
        ("f.jsonl", '{"src": "a", "tgt": "b"}\n{"src": \n', "line 2: not a JSON"),
        ("f.xlsx", "PK\3\4", "save it as CSV"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, name, text, message):
    with pytest.raises(EbmtError, match=message):
        pairs_in(tmp_path, name, text)
