import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebmt_torch import EbmtError
from ebmt_torch.io.charsets import decode_blocks
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.files import read_lines, split_lines
from ebmt_torch.io.writing import atomic_write_text
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.pairs import Pairs

LINES = ["one\u2028still\x85one\fand\rone\t一", "", "two\t二"]


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_saved_forms_read_alike(tmp_path, codec, ending, wrap):
    (tmp_path / "f").write_bytes(wrap(ending.join(LINES).encode(codec)))
    assert read_lines(tmp_path / "f") == LINES


def test_a_named_encoding_overrules_the_guess(tmp_path):
    (tmp_path / "f").write_bytes("Elle a été élue députée.\n".encode("cp1252"))
    assert read_lines(tmp_path / "f", "cp1251") == ["Elle a йtй йlue dйputйe."]


@pytest.mark.parametrize(
    ("codec", "text"),
    [
        ("gb18030", "Tea\t我们今天想喝一杯茶，可是家里没有水了。"),
        ("big5", "Tea\t我們今天想喝一杯茶，可是家裡沒有水了。"),
        ("shift_jis", "Tea\t今日はお茶を飲みたいのですが、水がありません。"),
        ("utf-16-le", "Tea\t茶"),
        ("utf-16-be", "Tea\t茶"),
        ("cp949", "오늘은 차를 마시고 싶은데 집에 물이 하나도 없습니다."),
        ("cp1251", "Сегодня мы хотим выпить чаю, но дома совсем нет воды."),
        ("cp1252", "Nous préférons le thé glacé, même en été, à côté de l'hôtel, après dîner."),
        ("euc_jp", "今日はお茶を飲みたいのですが、水がありません。"),
    ],
)
def test_an_unmarked_encoding_is_recognised_and_named(tmp_path, codec, text, caplog):
    caplog.set_level("INFO")
    (tmp_path / "f").write_bytes(f"{text}\r\n{text}\r\n".encode(codec))
    assert read_lines(tmp_path / "f") == [text] * 2
    assert "encoding= overrules" in caplog.text


def test_a_bad_byte_in_utf8_is_reported_with_its_line(tmp_path):
    (tmp_path / "f").write_bytes("茶\n水\n".encode() + b"\xff\n")
    with pytest.raises(EbmtError, match="line 3: not valid utf-8"):
        read_lines(tmp_path / "f")


def test_cr_ends_lines_only_where_there_is_no_lf(tmp_path):
    (tmp_path / "f").write_bytes(b"a\r\rb\r")
    assert read_lines(tmp_path / "f") == ["a", "", "b"]


@given(
    st.lists(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0\r\n\ufeff"))),
    st.integers(4, 9),
)
def test_lines_do_not_depend_on_where_blocks_are_cut(lines, size):
    for codec in ("utf-8-sig", "utf-16"):
        data = "".join(f"{line}\r\n" for line in lines).encode(codec)
        blocks = (data[at : at + size] for at in range(0, len(data), size))
        groups = split_lines(decode_blocks(blocks, "f", None), "f")
        assert [line for group in groups for line in group] == lines


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    def fail():
        with atomic_write_text(tmp_path / "f") as stream:
            stream.write("new")
            raise KeyboardInterrupt

    (tmp_path / "f").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_corpus_layouts_read_alike(tmp_path):
    files = {
        "tsv": "a b\tc\nd\te\n",
        "bars": "a b ||| c\nd ||| e\n",
        "s": "a b\nd\n",
        "t": "c\ne\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for names in (["tsv"], ["bars"], ["s", "t"]):
        corpus = read_corpus(*(tmp_path / name for name in names))
        assert (corpus.sources, corpus.references) == (["a b", "d"], [["c"], ["e"]])


def test_a_held_out_source_takes_all_its_translations_with_it():
    rows = PairRows((n, (f"s{n % 10}", f"t{n}")) for n in range(30))
    rest, held = Pairs.of(rows).hold_out(0.5, 4)
    held = held.by_source()
    assert (len(rest), len(held)) == (18, 4)
    assert not set(rest.sources) & set(held.sources)
    assert all(len(references) == 3 for references in held.references)


@pytest.mark.parametrize(
    ("line", "codec"),
    [("Größe", "cp1252"), ("茶", "gb18030"), ("A long English line with a naïve word.", "cp1252")],
)
def test_too_few_letters_to_guess_from_are_refused(tmp_path, line, codec):
    (tmp_path / "f").write_bytes(f"{line}\n".encode(codec))
    with pytest.raises(EbmtError, match=r"too little text.*encoding="):
        read_lines(tmp_path / "f")
    assert read_lines(tmp_path / "f", codec) == [line]
