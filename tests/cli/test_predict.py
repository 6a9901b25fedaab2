"""`ebmt predict` with no checkpoint."""

import pytest


def test_voice(ebmt):
    lines = ebmt("predict", "model=voice", stdin="彼に叱られた。\n\n漢字が読める。\n").out
    assert [line.split("\t")[0] for line in lines.splitlines()] == ["passive", "other", "potential"]


def test_every_predicate(ebmt):
    result = ebmt("predict", "model=voice", "every_predicate=true", stdin="雨に降られて困った\n")
    assert result.out == "降られて passive\t困った other\n"


def test_clauses_and_their_threshold(ebmt):
    line = "我昨天买的书 很有意思。\n"
    assert ebmt("predict", "model=clauses", stdin=line).out == "[我昨天买的书] 很有意思。\n"
    assert ebmt("predict", "model=clauses", "model.threshold=2", stdin=line).out == line


def test_columns_get_a_last_column(ebmt):
    rows = ["我\tPRP", "看\tVV", "了\tAS", "妈妈\tNN", "写\tVV", "的\tDEC", "书\tNN", "。\t."]
    tagged = ebmt("predict", "model=clauses", stdin="\n".join(rows)).out.splitlines()
    assert tagged == [f"{row}\t{tag}" for row, tag in zip(rows, "OOOBIIIO", strict=True)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([], "give either checkpoint"),
        (["model=voice", "checkpoint=x"], "give either checkpoint"),
        (["model=hybrid"], "only voice and clauses ship"),
        (["model=clauses_paper"], "has other settings"),
        (["model=clauses", "every_predicate=true"], "is for the voice model"),
    ],
)
def test_mistakes_are_named(ebmt, keys, message):
    with pytest.raises(SystemExit, match=message):
        ebmt("predict", *keys, stdin="好\n")
