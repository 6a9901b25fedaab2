"""Damaged files may raise only our own error."""

import random
from contextlib import suppress

import pytest

from ebmt_torch import EbmtError, NgramModel
from ebmt_torch.catalogues.formats.documents import Document
from ebmt_torch.catalogues.formats.po import fill_po
from ebmt_torch.catalogues.formats.xliff import fill_xliff
from ebmt_torch.catalogues.messages.entries import Outcome
from ebmt_torch.components.clauses.labels import read_labelled
from ebmt_torch.components.trees.parses import nodes_over, read_trees
from ebmt_torch.components.voice.frames import read_frames
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.arpa import read_arpa
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.formats.nbest import read_nbest
from ebmt_torch.io.formats.templates import Templates
from ebmt_torch.text.vocabulary import Vocabulary
from tests.text.test_documents import PO, TMX, XLIFF_1
from tests.text.test_tables import FORMS

ROUNDS = 400
JUNK = [
    *"()[]{}<>\"'\\\t\n\r ,;:=|#%*+-.019²٣的_",
    "",
    "\0",
    "nan",
    "1e999",
    "9" * 5000,
    "EOS",
    "|||",
]
ARPA = "\\data\\\nngram 1=3\nngram 2=1\n\\1-grams:\n-1\t<s>\t-1\n-1\ta\n-1\t</s>\n"
ARPA += "\\2-grams:\n-1\t<s> a\n\\end\\\n"
CONLLU = "# text\n1\t买\t_\tVERB\t_\t_\t3\tacl:relcl\t_\t_\n2\t的\t_\tPART\t_\t_\t1\tmark\t_\t_\n"
CONLLU += "3\t书\t_\tNOUN\t_\t_\t0\troot\t_\t_\n"


def on_lines(read):
    return lambda path: read(read_lines(path), "f")


def arpa(path):
    NgramModel().load_arpa(read_arpa(path), Vocabulary("a"))


def trees(lines, name):
    return [nodes_over(tree, tree.words) for tree in read_trees(lines, name)]


def doubted(entries):
    return [Outcome(entry.targets, doubts=["is a copy"]) for entry in entries]


def document(path):
    return Document.of(path.read_bytes(), "f", None)


CASES = {
    "arpa": (ARPA, arpa),
    "moses": ("0 ||| a b ||| lm= -1 tm: 1 2 ||| -3\n" * 2, on_lines(read_nbest)),
    "fairseq": ("S-0\ta\nH-0\t-1\tb\nD-0\t-1\tb\n", on_lines(read_nbest)),
    "json": ('{"id": 0, "nbest": [{"text": "a", "features": {"x": 1}}]}\n', on_lines(read_nbest)),
    "knp": ("# S\n* 1D\n+ 1D\n本 ほん\nを を\n* -1D\n読む よむ\nEOS\n", on_lines(read_frames)),
    "frames": (CONLLU, on_lines(read_frames)),
    "conllu": (CONLLU, on_lines(trees)),
    "clauses": (CONLLU, on_lines(read_labelled)),
    "brackets": ("(S (NP-1 (N a) (-NONE- *)) (VP (V b) (. .)))\n" * 2, on_lines(trees)),
    "templates": ("# c\nU01:%x[-1,0]/%x[0,1]\nB\n", on_lines(Templates.parse)),
    "columns": ("买\tVV\tB\n的\tDEC\tI\n\n书\tNN\tO\n", on_lines(read_labelled)),
    "a.tmx": (TMX, lambda path: read_corpus(path, layout=Layout(target="zh"))),
    "a.po": (PO, read_corpus),
    "filled.po": (PO, lambda path: fill_po(document(path), doubted, "zh")),
    "a.xlf": (XLIFF_1, read_corpus),
    "filled.xlf": (XLIFF_1, lambda path: fill_xliff(document(path), doubted, "zh")),
    **{name: (FORMS[name], read_corpus) for name in ("excel.txt", "notes.csv", "keys.jsonl")},
}


def damaged(text, generator):
    for _ in range(generator.randint(1, 4)):
        start, other = (generator.randrange(len(text) + 1) for _ in range(2))
        patch = generator.choice([generator.choice(JUNK), text[other : other + 12]])
        text = text[:start] + patch + text[start + generator.choice([0, 0, 1, 1, 5, 30]) :]
    data = text.encode()
    return data[: generator.randrange(len(data) + 1)] if generator.random() < 0.1 else data


@pytest.mark.parametrize("name", CASES)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    (text, read), path, generator, refused = CASES[name], tmp_path / name, random.Random(0), ROUNDS
    path.write_bytes(text.encode())
    read(path)
    for _ in range(ROUNDS):
        path.write_bytes(damaged(text, generator))
        with suppress(EbmtError):
            read(path)
            refused -= 1
    assert 0 < refused < ROUNDS
