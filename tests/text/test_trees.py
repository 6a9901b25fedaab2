import pytest

from ebmt_torch import EbmtError
from ebmt_torch.components.trees.parses import from_dependencies, nodes_over, read_trees
from ebmt_torch.io.formats.columns import Word


def phrases(tree, tokens=None):
    tokens = tokens or tree.words
    return {
        (" ".join(tokens[start:end]), label, tokens[head])
        for start, end, head, label in nodes_over(tree, tokens)
        if end - start > 1
    }


def dependencies(*words):
    return from_dependencies([Word(form, upos, "_", head, "dep") for form, upos, head in words])


def test_dependencies_are_binarised_from_the_head_outward():
    tree = dependencies(
        ("I", "PRON", 1), ("like", "VERB", -1), ("hot", "ADJ", 3), ("tea", "NOUN", 1), (".", "X", 1)
    )
    assert phrases(tree) == {
        ("hot tea", "NOUNP", "tea"),
        ("like hot tea", "VERBP'", "like"),
        ("I like hot tea", "VERBP'", "like"),
        ("I like hot tea .", "VERBP", "like"),
    }


def test_a_crossing_dependent_joins_no_phrase():
    tree = dependencies(("man", "N", 1), ("came", "V", -1), ("tall", "A", 0))
    assert {text for text, *_ in phrases(tree)} == {"man came"}


def test_brackets_over_lines_with_traces_and_another_tokenisation():
    lines = ["( (S (NP-SBJ (PRP I))", "(VP (VBP do) (RB n't) (VP (VB go) (NP (-NONE- *)))) (. .)))"]
    first, second = read_trees([*lines, "(X (-LRB- -LRB-) a)"], "f")
    assert phrases(first, ["I", "don", "'t", "go", "."]) == {
        ("don 't", "VP'", "don"),
        ("don 't go", "VP", "don"),
        ("I don 't go", "S'", "don"),
        ("I don 't go .", "ROOT", "don"),
    }
    assert second.words == ["(", "a"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["(S a)", "(S b))"], "line 2: '\\)' is outside"),
        (["(S a"], "ends inside"),
        (["a"], "neither"),
    ],
)
def test_bad_trees_are_refused(lines, message):
    with pytest.raises(EbmtError, match=message):
        read_trees(lines, "f")
