import pytest

from ebmt_torch import EbmtError, ExampleMemory
from tests.devices import FAKE_GPU, FakeGpu
from tests.toy import random_rows, toy_pairs


def test_the_matches_are_those_of_a_full_scan():
    peer = pytest.importorskip("rapidfuzz.distance").Levenshtein
    rows, queries = (
        random_rows(n, 12, ["je", "tu", "été", "là", "7", "12"], 1, n) for n in (300, 30)
    )
    memory = ExampleMemory([(" ".join(row), "x") for row in rows], src="fr")
    for query, found in zip(queries, memory.search(list(map(" ".join, queries)), 3), strict=True):
        scores = sorted((peer.normalized_similarity(query, row) for row in rows), reverse=True)
        assert [x.match for x in found] == pytest.approx(scores[:3], abs=1e-5)
        own = [peer.normalized_similarity(query, x.source.split()) for x in found]
        assert own == pytest.approx(scores[:3])


def test_added_pairs_are_found_at_once_and_replace_older_ones():
    with FakeGpu():
        memory = ExampleMemory(toy_pairs(), src="en", device=FAKE_GPU)
        assert memory.search(["cocoa", ""], 2) == [[], []]
        memory.add(["I like tea."], ["我爱茶。"])
        memory.add([{"en": "Hot cocoa", "zh": "热可可"}])
        (tea, other), (cocoa,) = memory.search(["i like TEA.", "cocoa"], 2)
    assert (tea.source, tea.target, tea.match) == ("I like tea.", "我爱茶。", 1)
    assert (cocoa.target, cocoa.match) == ("热可可", 0.5)
    assert other.match < 1
    assert len(memory) == len(toy_pairs()) + 1


def test_a_match_that_just_reaches_the_threshold_is_kept():
    memory = ExampleMemory([("a b c d e f g x y z", "1"), ("a b c d e f w x y z", "2")])
    found = memory.search(["a b c d e f g h i j", "a"], 2, threshold=0.7)
    assert [[x.target for x in matches] for matches in found] == [["1"], []]
    with pytest.raises(EbmtError, match="threshold must be between 0 and 1"):
        memory.search(["a"], threshold=70)


def test_an_empty_memory_and_bad_input():
    memory = ExampleMemory()
    assert memory.search(["a"]) == [[]]
    with pytest.raises(EbmtError, match="not one string"):
        memory.search("a")
    with pytest.raises(EbmtError, match="2 sources but 1 targets"):
        memory.add(["a", "b"], ["c"])
