import re
import runpy
from pathlib import Path

import pytest
from transformers import AutoTokenizer

import ebmt_torch
from ebmt_torch import neural
from ebmt_torch.components.registry import REGISTERED
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig
from tests.manual import DOCS, blocks, commands
from tests.networks import marian, toy_tokenizers
from tests.toy import UNSEEN, config_of, toy_pairs, train, write_tsv

SOURCE, TARGET = UNSEEN[0]


@pytest.fixture(scope="module")
def hybrid():
    return train(toy_pairs(), config_of("hybrid"))


def run_python(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    return names


def read(name):
    return Path(name).read_text("utf-8")


def test_every_public_name_is_documented():
    manual = "".join(map(read, DOCS.glob("*.md")))
    assert [name for name in (*ebmt_torch.__all__, *neural.__all__) if name not in manual] == []


def test_every_link_leads_to_a_file_and_a_heading():
    for page in (*DOCS.glob("*.md"), DOCS.parent / "README.md"):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
            target = page.parent / name if name else page
            assert target.is_file(), (page.name, name)
            if anchor:
                headings = re.findall("^#+ (.*)", read(target).lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
                assert anchor in anchors, (page.name, name)


def test_the_tutorial(ebmt):
    write_tsv(Path("in.txt"), [[SOURCE]])
    write_tsv(Path("new.tsv"), [("Open file", "打开文件")])
    write_tsv(Path("messages.po"), [['msgid "Open file"'], ['msgstr ""']])
    for arguments in commands("tutorial"):
        ebmt(*arguments)
    assert read("out.txt") == f"{TARGET}\n"
    assert read("filled.po") == '#, fuzzy\nmsgid "Open file"\nmsgstr "打开文件"\n'


def test_the_python_page(ebmt, capsys):
    run_python("python")
    assert TARGET in capsys.readouterr().out


def test_the_page_on_the_shipped_models(capsys):
    run_python("shipped-models")
    assert "[[(5, 11)]]" in capsys.readouterr().out


def test_the_page_on_modules(tmp_path, monkeypatch):
    tokenizer = toy_tokenizers(tmp_path)["fast"]
    monkeypatch.setattr(AutoTokenizer, "from_pretrained", lambda name: tokenizer)
    names = run_python("modules")
    learned = [names[x].grad for x in ("arc_scores", "emissions", "costs")]
    learned += [names["collocations"].log_strength.grad, names["voice"].bias.grad]
    assert all(gradient.any() for gradient in [*learned, names["index"].edit_costs.scale.grad])


def example(name):
    return runpy.run_path(str(DOCS.parent / "examples" / name))


def test_the_example_of_a_tagger(tmp_path):
    rows = ["we B-NP\nneed O\nstrong B-NP\ntea I-NP\n", "tea B-NP\nis O\nstrong O\n"]
    (path := tmp_path / "tags.txt").write_text("\n".join(rows * 100))
    assert example("crf_tagger.py")["main"](path, path) == 1


def test_the_example_of_rescoring(tmp_path, capsys):
    script, tokenizer = example("rescore_lattice.py"), toy_tokenizers(tmp_path)["marian"]
    network = marian(tokenizer).eval()
    lattice = script["network_lattice"](network, tokenizer, [SOURCE])
    hypotheses = [tokenizer.decode(row[row >= 0]) for row in lattice.kbest(8)[1][0]]
    for part in (tokenizer, network):
        part.save_pretrained(tmp_path / "marian")
    text = write_tsv(tmp_path / "text.txt", [[target] for _, target in toy_pairs()])
    script["main"](tmp_path / "marian", text, write_tsv(tmp_path / "in.txt", [[SOURCE]]))
    assert capsys.readouterr().out.removesuffix("\n") in hypotheses


def test_the_page_on_gradients(ebmt, hybrid):
    ebmt_torch.save(hybrid, "model")
    names = run_python("train-by-gradient")
    assert not names["model"].weights.weight.equal(hybrid.weights.weight)
    on_corpus, on_dev = commands("train-by-gradient")
    assert "Epoch 1 on" in ebmt(*on_corpus, "tuning.corpus_words=100", "tuning.min_sentences=2").err
    assert "Fine-tuning epoch 2" in ebmt(*on_dev).err


def test_the_page_on_neural_mt(ebmt, hybrid):
    ebmt_torch.save(hybrid, "model")
    tokenizer = toy_tokenizers(Path())["marian"]
    for part in (tokenizer, marian(tokenizer)):
        part.save_pretrained("marian")
    assert run_python("features-in-your-network")["bias"].weight.grad.any()
    for name, line in (("in.txt", SOURCE), ("dev.src", SOURCE), ("dev.ref", TARGET)):
        write_tsv(Path(name), [[line]])
    ebmt("translate", "checkpoint=model", "input=dev.src", "output=dev.nbest", "nbest=5")
    outputs = [ebmt(*arguments).out for arguments in commands("features-in-your-network")]
    assert read("augmented.txt").startswith(f"{SOURCE} @@@ ")
    assert outputs[-1].startswith(f"0 ||| {TARGET} |||")


def test_the_page_on_components(ebmt, monkeypatch):
    monkeypatch.setitem(
        REGISTERED, "terms", type("Terms", (ebmt_torch.Component,), {})
    )  # so that it goes afterwards
    assert run_python("components")["model"].translate(["We need cocoa."]) == ["我们需要可可。"]
    for arguments, has_joint in zip(commands("components"), (True, False), strict=True):
        ebmt(*arguments)
        assert ("joint" in ebmt_torch.load("model").components) == has_joint


def test_the_glossary_has_every_feature():
    model = ebmt_torch.Translator(
        config_of("neural", plus=["editing"]), TextConfig(*[LanguageConfig()] * 2)
    )
    assert [x for x in model.final_pass.names if f"`{x}`" not in read(DOCS / "glossary.md")] == []


@pytest.mark.parametrize(
    ("paper", "printed"),
    [
        ("collocations", TARGET),
        ("voice", "['passive"),
        ("clauses", "我看[妈妈写的书]"),
    ],
)
def test_the_page_of_a_paper(ebmt, capsys, paper, printed):
    run_python(f"paper-{paper}")
    assert printed in capsys.readouterr().out
