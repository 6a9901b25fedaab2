import json
from pathlib import Path

import pytest

import ebmt_torch
from ebmt_torch.cli.console import reporting
from ebmt_torch.progress import track
from tests.toy import UNSEEN, toy_pairs, write_tsv

SOURCES, TARGETS = ("".join(f"{line}\n" for line in side) for side in zip(*UNSEEN, strict=True))


@pytest.mark.parametrize("name", ["日本語 a,b=(1)[2].txt", "0.1.pt", "it's", "123"])
def test_file_names_work_as_typed(ebmt, name):
    write_tsv(Path(name), toy_pairs())
    trained = ebmt("train", f"data.train={name}", "data.dev=test.tsv", f"checkpoint=d/{name}")
    assert trained.out == "dev BLEU: 100.00\n"
    Path(name).write_text(SOURCES, encoding="utf-8")
    ebmt("translate", f"checkpoint=d/{name}", f"input={name}", f"output=d/o/{name}")
    assert Path("d/o", name).read_text(encoding="utf-8") == TARGETS
    assert {path.name for path in Path().iterdir() if path.suffix != ".tsv"} == {name, "d", "model"}


def test_translate_formats(ebmt):
    assert ebmt("translate", "checkpoint=model", stdin=f"\n{SOURCES}").out == f"\n{TARGETS}"
    lines = ebmt("translate", "checkpoint=model", "nbest=9", stdin="We need |||.\n").out
    assert {len(line.split(" ||| ")) for line in lines.splitlines()} == {4}
    out = ebmt("translate", "checkpoint=model", "format=jsonl", "nbest=2", stdin=SOURCES).out
    records = [json.loads(line) for line in out.splitlines()]
    assert [(record["source"], record["text"]) for record in records] == UNSEEN
    assert records[0]["nbest"][0]["features"]["lm"] < 0


def test_evaluate_with_two_references_and_a_baseline(ebmt):
    write_tsv(Path("two.tsv"), [(UNSEEN[0][0], "别的", UNSEEN[0][1]), UNSEEN[1]] * 10)
    Path("base").write_text("我们需要书。\n" * 20, encoding="utf-8")
    options = "evaluate", "checkpoint=model", "data.test=two.tsv", "baseline=base"
    report = json.loads(ebmt(*options, "format=json").out)
    assert [report[name] for name in ("BLEU", "chrF", "TER")] == pytest.approx([100, 100, 0])
    assert report["p_value"] < 0.05
    assert {band: row["sentences"] for band, row in report["bands"].items()} == {"70-84%": 20}
    assert "tok:zh" in ebmt(*options).out
    assert "difference +0.00, p = 1.000" in ebmt(*options, "hypotheses=base").out


def test_without_a_dev_set_a_slice_is_held_out_and_then_put_back(ebmt):
    write_tsv(Path("big.tsv"), [*toy_pairs(), ("", "空"), ("a " * 101, "长")])
    options = "data.train=big.tsv", "tuning.min_sentences=5", "tuning.rounds=1"
    log = ebmt("train", *options, "checkpoint=new").err
    assert "Tuning round 1" in log
    assert (
        f"skipped 2 pairs with an empty side or over 100 tokens (lines {len(toy_pairs()) + 1}"
        in log
    )
    assert len(ebmt_torch.load("new").foundation.examples) == len(toy_pairs())


def test_a_sweep_saves_a_checkpoint_a_job_and_aligns_once(ebmt):
    log = ebmt(
        "train", "-m", "data.train=train.tsv", "model.search.beam=2,3", "checkpoint=sweep"
    ).err
    assert [ebmt_torch.load(f"sweep/{job}").config.search.beam for job in (0, 1)] == [2, 3]
    assert log.count("aligner: cached") == 1


def test_the_published_settings_translate(ebmt):
    ebmt("train", "model=word_paper", "data.train=train.tsv", "checkpoint=paper")
    assert ebmt_torch.load("paper").weights.as_dict()["words"] == 0
    assert ebmt("translate", "checkpoint=paper", stdin=SOURCES).out == TARGETS


def test_an_exported_lm_and_monolingual_text_go_back_in(ebmt):
    def lm_score(name):
        return ebmt_torch.load(name).nbest([UNSEEN[0][0]], 1)[0][0].features["lm"]

    ebmt("export", "checkpoint=model", "output=lm.arpa")
    ebmt("train", "data.train=train.tsv", "data.arpa=lm.arpa", "model.lm.order=1", "checkpoint=a")
    assert lm_score("a") == pytest.approx(lm_score("model"), abs=1e-4)
    Path("more").write_text(TARGETS * 5, encoding="utf-8")
    ebmt("train", "data.train=train.tsv", "data.monolingual=more", "checkpoint=b")
    assert lm_score("b") > lm_score("model") + 0.5


def test_the_aligner_alone(ebmt):
    ebmt("train", "model=aligner", "data.train=train.tsv", "checkpoint=aligner")
    pairs = "\t".join(UNSEEN[1]) + "\n\nI like tea ||| 我喜欢茶\n"
    out = ebmt("predict", "checkpoint=aligner", stdin=pairs).out
    assert out == "0-0 1-2 2-3 3-1 4-4\n\n0-0 1-1 2-2\n"


def test_collocations_alone(ebmt):
    lines = [
        f"{verb} {word} {noun}."
        for verb, noun in (("take", "photos"), ("drink", "tea"))
        for word in "abcdefgh"
    ]
    Path("text").write_text("\n".join(lines))
    ebmt("train", "model=collocations", "data.train=text", "data.src=en", "checkpoint=c")
    assert ebmt("collocates", "checkpoint=c", "word=Take").out.startswith("photos\t")
    out = ebmt("predict", "checkpoint=c", stdin="Drink, a tea!\n\n").out
    assert out.startswith("Drink tea ")
    assert out.count("\n") == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train data.train=nowhere checkpoint=model", "cannot read nowhere"),
        (
            "train data.train=train.tsv data.train_target=test.tsv checkpoint=model",
            "test.tsv has 2",
        ),
        ("train data.train=empty checkpoint=model", "empty is empty"),
        (
            "train data.train=train.tsv data.links=test.tsv checkpoint=model",
            "line 1: 'We' is not a link",
        ),
        ("train data.train=train.tsv", "checkpoint= is required"),
        ("train model=nope checkpoint=model", "model=nope is not valid; choose from aligner"),
        ("train model.beam=3 checkpoint=model", "'model.beam' is not an option"),
        ("train model.search.beam=wide checkpoint=model", "wide"),
        ("train model.search.beam=0 checkpoint=model", "beam must be at least 1"),
        (
            "train data.train=train.tsv +model.weights.x=1 checkpoint=model",
            "choose from lm, character_lm",
        ),
        ("train data.src=ja checkpoint=model", "demo corpus is English to Chinese"),
        ("train data.train=train.tsv checkpoint=empty/x", "cannot write in empty/x"),
        ("translate checkpoint=model device=cuda:99", "device=cuda:99 is not available"),
        ("translate checkpoint=model format=xml", "choose from auto, text"),
        ("translate checkpoint=nowhere", "not a checkpoint"),
        ("translate checkpoint=model file.txt", "key=value"),
        ("evaluate checkpoint=model data.test=test.tsv baseline=train.tsv", "test.tsv has 2 lines"),
        ("predict checkpoint=model", "use `ebmt translate`"),
        ("collocates checkpoint=model word=zebra", "'zebra' is not a word"),
        ("train -m --cfg job seed=1,2", "--cfg cannot go with --multirun"),
        ("train -sc install=bash", "shell completion is not supported"),
        ("train --resolve", "--resolve goes with --cfg"),
        ("train --frobnicate", "unrecognized arguments"),
        ("translate checkpoint=model device=mps", "no float64"),
        ("train data.train=blank.tsv checkpoint=model", "target side of blank.tsv is empty"),
        ("train model.plus=[nope] checkpoint=model", "'nope' is neither registered nor installed"),
        ("train model.minus=[lm] checkpoint=model", "cannot take out 'lm'"),
        ("train plugins=nope.py checkpoint=model", "cannot read the plugin nope.py"),
        ("train plugins=no.pe checkpoint=model", "neither a .py file nor an installed module"),
        ("frobnicate", "not a verb"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_the_checkpoint(ebmt, command, message):
    Path("empty").touch()
    write_tsv(Path("blank.tsv"), [("ich mag tee", "\u200b"), ("du magst tee", "\u200b")])
    before = Path("model/checkpoint.json").read_bytes()
    with pytest.raises(SystemExit) as stop:
        ebmt(*command.split())
    assert message in stop.value.code
    assert "\n" not in stop.value.code
    assert Path("model/checkpoint.json").read_bytes() == before


def test_keys_may_follow_flags_and_a_sweep_shows_its_config(ebmt):
    assert "beam: 3" in ebmt("train", "sweep=tables", "--cfg", "job", "model.search.beam=3").out


def test_a_log_file_gets_the_time_left_of_the_outermost_loop(capsys, monkeypatch):
    monkeypatch.setattr("ebmt_torch.cli.console._SECONDS_PER_LINE", 0)
    with reporting():
        assert [x + y for x in track("ab", "Outer") for y in track("cd", "Inner")][-1] == "bd"
    assert capsys.readouterr().err == "Outer: 50%, 0:00:00 left\n"
