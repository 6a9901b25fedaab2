import gzip

import pytest

from ebmt_torch import EbmtError
from ebmt_torch.text.corpus import Corpus, read_corpus
from ebmt_torch.text.files import atomic_write_text, read_lines

LINES = ["one\u2028still\x85one\fand\rone\t一", "", "two\t二"]


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_saved_forms_read_alike(tmp_path, codec, ending, wrap):
    (tmp_path / "f").write_bytes(wrap(ending.join(LINES).encode(codec)))
    assert read_lines(tmp_path / "f") == LINES


@pytest.mark.parametrize("codec", ["gb18030", "big5", "shift_jis", "utf-16-le"])
def test_an_unmarked_encoding_must_be_named(tmp_path, codec):
    (tmp_path / "f").write_bytes("two\t二\n".encode(codec))
    with pytest.raises(EbmtError, match="encoding="):
        read_lines(tmp_path / "f")
    assert read_lines(tmp_path / "f", codec) == ["two\t二"]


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
    rest, held = Corpus.from_rows([(f"s{n % 10}", f"t{n}") for n in range(30)]).hold_out(4)
    assert (len(rest), len(held)) == (18, 4)
    assert not set(rest.sources) & set(held.sources)
    assert all(len(references) == 3 for references in held.references)
