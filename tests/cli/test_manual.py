import re
import runpy
from pathlib import Path

import pytest
from transformers import AutoTokenizer

import ebmt_torch
from docs.hooks import reference
from ebmt_torch import neural
from ebmt_torch.components.registry import REGISTERED
from ebmt_torch.io.settings import flattened
from ebmt_torch.systems.config import translator_defaults
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig
from tests.manual import PAGES, ROOT, blocks, command, commands, commands_with_input
from tests.networks import marian, toy_tokenizers
from tests.toy import UNSEEN, config_of, toy_pairs, train, write_tsv

SOURCE, TARGET = UNSEEN[0]
QUICK = "model.minus=[joint,trees]", "tuning.rounds=0"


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


def run_commands(ebmt, page):
    """What each command of the page prints. Training leaves out the slow components."""
    outputs = []
    for arguments, stdin in commands_with_input(page):
        quick = QUICK if arguments[0] == "train" else ()
        outputs.append(ebmt(*arguments, *quick, stdin=stdin).out)
    return outputs


def as_built(page):
    return reference.filled(page.name, read(page))


def test_the_manual_stays_short():
    words = {name: len(read(path).split()) for name, path in PAGES.items()}
    assert words["README"] <= 750
    assert sum(words.values()) <= 22_000


def test_the_reference_has_every_public_name():
    page = as_built(PAGES["classes"])
    names = {*ebmt_torch.__all__, *neural.__all__} - {"neural", "roles"}
    assert [name for name in names if f".{name}\n" not in page] == []


def test_the_reference_has_every_key_of_a_translator():
    page = as_built(PAGES["keys"])
    assert [x for x in flattened(translator_defaults()) if f"| `model.{x}` |" not in page] == []
    assert "| `model.lm.character_order` | `6` | 0 for none |" in page


def test_the_reference_has_every_feature():
    model = ebmt_torch.Translator(
        config_of("neural", plus=["editing"]), TextConfig(*[LanguageConfig()] * 2)
    )
    page = as_built(PAGES["built-in"])
    assert [x for x in model.final_pass.names if f"`{x}`" not in page] == []


def test_every_link_leads_to_a_file_and_a_heading():
    for page in (*PAGES.values(), ROOT / "CHANGELOG.md", *ROOT.glob("ebmt_torch/shipped/*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
            target = page.parent / name if name else page
            assert target.is_file(), (page.name, name)
            if anchor:
                headings = re.findall("^#+ (.*)", as_built(target).lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
                assert anchor in anchors, (page.name, name, anchor)


def test_every_cited_source_file_exists():
    for page in PAGES.values():
        for name in re.findall(r"\b(?<!/)\w+/[\w/]+\.py", read(page)):
            assert (ROOT / name).exists() or (ROOT / "ebmt_torch" / name).exists(), name


@pytest.mark.parametrize("page", [name for name in PAGES if commands(name, "text")])
def test_hydra_accepts_the_commands_that_need_a_download_or_a_gpu(ebmt, page):
    for arguments in commands(page, "text"):
        assert "checkpoint:" in ebmt(*arguments, "--cfg", "job").out


def test_the_readme(ebmt):
    assert run_python("README")["collocations"].log_strength.grad.any()
    _, translation, _, table = run_commands(ebmt, "README")
    assert translation == f"{TARGET}\n"
    assert "hiero" in table
    assert "\\toprule" in table

    ebmt(*command("sweeps", "rerun=sweep/0"))
    assert ebmt_torch.load("again").config.search.beam == 7


def test_the_tutorial(ebmt, capsys):
    write_tsv(Path("in.txt"), [[SOURCE]])
    write_tsv(Path("new.tsv"), [("Open file", "打开文件")])
    write_tsv(Path("messages.po"), [['msgid "Open file"'], ['msgstr ""']])
    for arguments in commands("tutorial"):
        ebmt(*arguments)
    assert read("out.txt") == f"{TARGET}\n"
    assert read("filled.po") == '#, fuzzy\nmsgid "Open file"\nmsgstr "打开文件"\n'
    run_python("tutorial")
    assert TARGET in capsys.readouterr().out


def test_the_page_on_commands(ebmt):
    for name, lines in zip(("a.en", "a.zh"), zip(*toy_pairs(), strict=True), strict=True):
        write_tsv(Path(name), zip(lines))
    write_tsv(Path("other.txt"), [[target] for _, target in UNSEEN])
    ebmt("add", "checkpoint=model", stdin="I need cocoa.\t我需要可可。\n")
    ebmt("export", "checkpoint=model", "output=memory.tmx")
    run_commands(ebmt, "commands")
    for folder in ("other", "from-tmx"):
        assert ebmt_torch.load(folder).translate([SOURCE]) == [TARGET]
    assert read("added.tsv").endswith("I need cocoa.\t我需要可可。\n")


def test_the_commands_for_a_glossary_and_for_collocations(ebmt):
    write_tsv(Path("in.txt"), [[SOURCE]])
    write_tsv(Path("terms.tsv"), [("coffee", "黑咖啡")])
    write_tsv(Path("text.txt"), [[source] for source, _ in toy_pairs()])
    assert run_commands(ebmt, "languages") == ["我们需要黑咖啡。\n"]
    assert "logDice" in run_commands(ebmt, "paper-collocations")[0]


def test_the_page_on_the_shipped_models(ebmt, capsys):
    voice, clauses = run_commands(ebmt, "shipped-models")
    assert voice.startswith("potential")
    assert clauses == "[我昨天买的书]很有意思。\n"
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
    return runpy.run_path(str(ROOT / "examples" / name))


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
    on_dev, on_corpus = commands("train-by-gradient")
    assert "Epoch 1 on" in ebmt(*on_corpus, "tuning.corpus_words=100", "tuning.min_sentences=2").err
    assert "Epoch 2 on dev" in ebmt(*on_dev).err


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
