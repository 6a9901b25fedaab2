from pathlib import Path

import pytest

from tests.chinese import UNSEEN, chinese_pairs, clause_columns
from tests.toy import write_tsv

COLUMNS = "他们\tPRP\n买\tVV\n老师\tNN\n需要\tVV\n的\tDEC\n茶\tNN\n。\t.\n\n"


@pytest.fixture(autouse=True)
def files(ebmt):
    Path("columns").write_text("\n".join(clause_columns()), encoding="utf-8")
    write_tsv(Path("zh.tsv"), chinese_pairs())


@pytest.mark.parametrize("model", ["clauses", "clauses_paper", "tagger"])
def test_a_column_file_gets_a_last_column(ebmt, model):
    ebmt("train", f"model={model}", "data.train=columns", "checkpoint=c")
    tags = [*(f"\t{tag}" for tag in "OOBIIIO"), ""]
    expected = [line + tag for line, tag in zip(COLUMNS.splitlines(), tags, strict=True)]
    assert ebmt("predict", "checkpoint=c", stdin=COLUMNS).out.splitlines() == expected


@pytest.mark.parametrize("labels", ["columns", "zh.tsv"])
def test_raw_text_gets_brackets(ebmt, labels):
    ebmt("train", "model=clauses", f"data.train={labels}", "checkpoint=c")
    result = ebmt("predict", "checkpoint=c", stdin=f"{UNSEEN[0][0]}\n\n你好。\n")
    assert result.out == "我们需要[妈妈买的苹果]。\n\n你好。\n"
    assert ebmt("predict", "checkpoint=c", stdin="我们都喜欢 Python").out == "我们都喜欢 Python\n"


def test_a_template_file_chooses_the_features(ebmt):
    Path("template").write_text("U0:%x[0,0]\n", encoding="utf-8")
    start = "train", "model=tagger", "data.train=columns", "checkpoint=c"
    assert ebmt(*start).out == "train accuracy: 100.00\n"
    assert float(ebmt(*start, "data.template=template").out.split()[-1]) < 90


def test_the_published_settings_translate(ebmt):
    ebmt("train", "model=transducer_paper", "data.train=zh.tsv", "checkpoint=paper")
    assert "apples that mother" in ebmt("translate", "checkpoint=paper", stdin=UNSEEN[0][0]).out


@pytest.mark.parametrize("mark", ["-DOCSTART-", "-DOCSTART- -X- O"])
def test_columns_as_corpora_ship_them(ebmt, mark):
    sentence = "京都 名詞 I-LOC\n\u3000 空白 O\n到着  名詞 O\n\n"
    Path("train").write_text(f"{mark}\n\n{sentence * 3}", "utf-8")
    Path("test").write_text(sentence + sentence.replace("LOC", "ORG"), "utf-8")
    result = ebmt("train", "model=tagger", "data.train=train", "data.dev=test", "checkpoint=c")
    assert result.out == "dev accuracy: 83.33\n"
    assert "which are errors: I-ORG" in result.err
    assert "dev chunks: precision 50.00, recall 50.00, F 50.00" in result.err
    tagged = ebmt("predict", "checkpoint=c", stdin=f"{mark}\n\n京都 名詞\n\u3000 空白\n").out
    assert tagged == f"{mark}\n\n京都 名詞 I-LOC\n\u3000 空白 O\n"
