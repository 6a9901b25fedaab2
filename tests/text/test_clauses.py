import pytest

from ebmt_torch import EbmtError
from ebmt_torch.components.clauses.labels import project, read_labelled
from ebmt_torch.components.clauses.marks import grammar_marks, relativiser, repair, units
from ebmt_torch.io.formats.tagged import span_scores, spans_of, tags_of
from ebmt_torch.io.formats.templates import Templates


def tokens(text):
    return [tuple(word.split("/")) for word in text.split()]


def test_the_marks_of_the_papers_table_5():
    sentence = tokens("一/m 场/q 征服/v 生命/n 禁区/n 的/u 战役/n 开始/v 了/y ,/w")
    assert "".join(grammar_marks(sentence)) == "OOHOODCOOO"
    assert "".join(grammar_marks(sentence[:7])) == "OOOOOOO"  # one verb is no clause


@pytest.mark.parametrize(("start", "repaired"), [(0, 0), (1, 2), (2, 3), (4, 3), (5, 5)])
def test_the_two_repairs(start, repaired):
    sentence = tokens("他/r ，/w 也/d 一/m 个/q 买/v 的/u 人/n")
    assert repair(sentence, (start, 8)) == (repaired, 8)
    assert units(sentence) == [(0, 2), (2, 8)]


def test_the_relativiser_is_the_de_after_the_verb():
    assert relativiser(tokens("我/r 的/u 妈妈/n 买/v 的/u 红色/n 的/u 书/n"), (0, 8)) == 4


def test_a_clause_is_projected_only_where_the_antecedent_moves():
    sentence = tokens("我/r 喜欢/v 他/r 买/v 的/u 书/n")
    assert project(sentence, [(0, 0), (1, 1), (5, 3), (4, 4), (2, 5), (3, 6)]) == [(2, 6)]
    assert project(sentence, [(at, at) for at in range(6)]) == []


def test_labels_from_a_treebank():
    words = [
        ("他", "PRON", 2, "nsubj"),
        ("买", "VERB", 4, "acl:relcl"),
        ("的", "PART", 2, "mark:rel"),
        ("书", "NOUN", 5, "nsubj"),
        ("好", "ADJ", 0, "root"),
    ]
    lines = [f"{n}\t{w}\t_\t{p}\t_\t_\t{h}\t{r}\t_\t_" for n, (w, p, h, r) in enumerate(words, 1)]
    assert read_labelled(lines, "trees")[0].spans == [[(0, 4)]]


@pytest.mark.parametrize(
    ("line", "message"), [("书\tO", "f, line 2: "), ("书\tn\tX", "f, line 2: unknown tag 'X'")]
)
def test_ragged_rows_and_unknown_tags_are_refused_with_their_line(line, message):
    with pytest.raises(EbmtError, match=message):
        read_labelled(["买\tv\tO", line], "f")


def test_spans_tags_and_scores():
    assert tags_of([(0, 2), (2, 3)], 4) == list("BIBO")
    assert spans_of("BIBOII") == [(0, 2), (2, 3), (4, 6)]
    assert span_scores([[(0, 2), (3, 4)]], [[(0, 2)]]) == pytest.approx((50, 100, 200 / 3))


def test_templates_join_cells_and_stop_at_sentence_ends():
    templates = Templates.parse(["# a comment", "U1:%x[-1,0]/%x[0,1]", "B"])
    tables = [[("a", "X"), ("b", "Y")], [("a", "X"), ("c", "Y"), ("a", "Z"), ("a", "X")]]
    keys = templates.expand(tables, "cpu").values.tolist()
    assert [keys.index(key) for key in keys] == [0, 1, 0, 1, 4, 5]
    with pytest.raises(EbmtError, match="line 2"):
        Templates.parse(["U0:%x[0,0]", "U1:%x[0]"])
