import pytest

from ebmt_torch import EbmtError, Translation
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.nbest import format_moses, read_nbest


def test_our_own_lists_read_back():
    options = [Translation("a ||| b &amp; |0-1| <s>", -1.5, {"lm": -2.0}), Translation("", 0, {})]
    assert read_nbest(list(format_moses(3, options)), "f").lists == {3: options}


def test_moses_segments_and_alignments_are_dropped():
    line = "0 ||| it &apos;s |0-1| so |2-2| ||| d: 0 -1 w= 2 ||| -3 ||| 0-0 1-1"
    expected = Translation("it 's so", -3, {"d": 0, "d_1": -1, "w": 2})
    assert read_nbest([line], "f").lists == {0: [expected]}


def test_marians_fields_stay_out_of_the_text():
    line = "0 ||| a b ||| 0-0 1-1 ||| WordScores= -1 -2 ||| F0= -3 ||| -1"
    assert read_nbest([line], "f").lists == {0: [Translation("a b", -1, {"F0": -3})]}


def test_fairseq_output_in_any_order():
    lines = ["INFO | loading", "S-1\t▁a b", "H-1\t-0.5\t▁x y", "D-1\t-0.5\txy!", "P-1\t-1 -2"]
    lines += ["H-1\t-0.7\t▁z", "D-1\t-0.7\tz!", "S-0\tc@@ d", "H-0\t-1\tu@@ v @@@ w"]
    found = read_nbest(lines, "f")
    assert found.sources == {0: "cd", 1: "ab"}
    assert found.lists == {
        0: [Translation("uv @@@ w", -1)],
        1: [Translation("xy!", -0.5), Translation("z!", -0.7)],
    }


def test_json_lines_hold_a_list_or_one_entry():
    lists = ['{"source": "s", "nbest": [{"text": "a", "score": -1}, "b"]}']
    entries = ['{"id": 0, "text": "a", "score": -1}', '{"id": 0, "text": "b"}']
    expected = {0: [Translation("a", -1), Translation("b")]}
    assert read_nbest(lists, "f").lists == read_nbest(entries, "f").lists == expected


@pytest.mark.parametrize(
    "lines",
    [
        ["0 ||| a ||| ||| 1", "0 ||| a ||| 1"],
        ["0 ||| a ||| ||| 1", "-1 ||| a ||| ||| 1"],
        ["0 ||| a ||| ||| 1", "0 ||| a ||| lm= x ||| 1"],
        ["0 ||| a ||| ||| 1", "0 ||| a ||| ||| nan"],
        ["S-0\ta", "H-0\tb"],
        ['{"text": "a"}', '{"text": 1}'],
    ],
)
def test_a_malformed_line_is_refused_with_its_number(lines):
    with pytest.raises(EbmtError, match="f, line 2"):
        read_nbest(lines, "f")


def test_public_samples(shared):
    names = "test.nbest.nbest", "test.nbest.nbest.segments", "NBEST"
    plain, marked, old = (read_nbest(read_lines(shared / "formats/nbest" / x), x) for x in names)
    assert plain == marked
    assert old.lists[0][0].text == "this should also be there is looking further ."
