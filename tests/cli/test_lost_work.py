"""No command replaces what is not its own, or drops the pairs that a user has added."""

import json
import sys
import threading
from contextlib import suppress
from pathlib import Path

import polib
import pytest

import ebmt_torch
from ebmt_torch.checkpoint import folder as checkpoint
from ebmt_torch.cli import add, main
from ebmt_torch.io.corpus_files import read_corpus
from tests.interface import catalogue
from tests.toy import UNSEEN, french_pairs, toy_pairs, write_tsv

TRAIN = "train", "model=word", "data.train=train.tsv", "data.dev=dev.tsv", "tuning.rounds=0"
ADDED = [("I like tea.", "我爱茶。"), ('"Cocoa", <hot> & sweet', '"可可"')]


def snapshot():
    return {x: x.read_bytes() for x in Path().rglob("*") if x.is_file() and x.name != ".lock"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("translate input=test.tsv output=./test.tsv overwrite=true", "also an input"),
        ("translate input=test.tsv output=link.txt", "also an input"),
        (
            "translate input=test.tsv glossary=dev.tsv output=dev.tsv overwrite=true",
            "also an input",
        ),
        ("translate input=test.tsv output=model/checkpoint.json overwrite=true", "also an input"),
        ("translate input=test.tsv output=train.tsv", "ebmt did not write"),
        ("translate input=test.tsv output=model", "it is a folder"),
        ("translate input=test.tsv output=test.tsv/out", "cannot write in"),
        ("evaluate data.test=*.tsv output=test.tsv overwrite=true", "also an input"),
        ("augment input=test.tsv output=test.tsv", "also an input"),
        ("rerank input=test.tsv references=dev.tsv weights=dev.tsv", "also an input"),
        ("export output=train.tsv", "ebmt did not write"),
        ("add input=test.tsv output=other", "holds another model"),
    ],
)
def test_a_write_that_would_lose_something_is_refused(ebmt, word_model, arguments, cause):
    Path("link.txt").symlink_to("test.tsv")
    ebmt_torch.save(word_model, "other")
    before = snapshot()
    with pytest.raises(SystemExit, match=cause):
        ebmt(*arguments.split(), "checkpoint=model")
    assert snapshot() == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/fd")
def test_standard_input_counts_as_an_input(ebmt, monkeypatch):
    with Path("test.tsv").open() as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        with pytest.raises(SystemExit, match="also an input"):
            main(["translate", "checkpoint=model", "output=test.tsv", "overwrite=true"])


def test_our_own_output_is_replaced_until_someone_edits_it(ebmt):
    command = "translate", "checkpoint=model", "output=out.txt"
    for source, target in UNSEEN:
        ebmt(*command, stdin=source)
        assert Path("out.txt").read_text("utf-8") == f"{target}\n"
    Path("out.txt").write_text("post-edited")
    with pytest.raises(SystemExit, match="overwrite=true"):
        ebmt(*command, stdin="tea")
    ebmt(*command, "overwrite=true", stdin="tea")
    assert Path("out.txt").read_text("utf-8") == "茶\n"


@pytest.mark.parametrize("name", ["config.yaml", "metrics.json", "checkpoint.json"])
def test_training_leaves_a_file_of_the_users_alone(ebmt, name):
    Path(name).write_text("{}")
    with pytest.raises(SystemExit, match=f"{name} is not a file of ebmt's"):
        ebmt(*TRAIN, "checkpoint=.")
    assert Path(name).read_text() == "{}"


@pytest.mark.parametrize("change", ["data.train=french.tsv", "model=aligner"])
def test_training_does_not_replace_a_model_for_another_task(ebmt, change):
    write_tsv(Path("french.tsv"), french_pairs())
    command = "train", "model=word", "data.train=train.tsv", change, "checkpoint=model"
    with pytest.raises(SystemExit, match="holds another model: a translator, from en to zh"):
        ebmt(*command)
    assert ebmt_torch.load("model").translate(["tea"]) == ["茶"]


def test_training_again_keeps_added_pairs_and_their_contexts(ebmt):
    entries = [polib.POEntry(msgid="Tea", msgctxt=x, msgstr=y) for x, y in ("a甲", "b乙")]
    Path("more.po").write_text(catalogue("zh", *entries), "utf-8")
    for name in (write_tsv(Path("more.tsv"), ADDED), "more.po"):
        ebmt("add", "checkpoint=model", f"input={name}")
    for _ in range(2):
        assert "Kept the 3 pairs" in ebmt(*TRAIN, "checkpoint=model").err
    assert ebmt_torch.load("model").translate([x for x, _ in ADDED]) == [y for _, y in ADDED]
    Path("new.po").write_text(catalogue("zh", polib.POEntry(msgid="Tea", msgctxt="a")), "utf-8")
    assert 'msgstr "甲"' in ebmt("translate", "checkpoint=model", "input=new.po").out
    ebmt(*TRAIN, "checkpoint=model", "overwrite=true")
    assert ebmt_torch.load("model").translate(["I like tea."]) == ["我喜欢茶。"]


def test_held_out_pairs_that_came_back_are_not_the_users(ebmt, monkeypatch):
    monkeypatch.setattr("ebmt_torch.training.translator._MOST_RETRAINED", 0)
    ebmt(*TRAIN[:3], "tuning.rounds=0", "tuning.min_sentences=2", "checkpoint=large")
    assert len(ebmt_torch.load("large").foundation.examples.added)
    assert ebmt("export", "checkpoint=large", "added=true", "output=-").out.count("\n") == 1


@pytest.mark.parametrize("name", ["memory.tmx", "memory.tsv", "memory.csv"])
def test_an_exported_memory_trains_the_same_model(ebmt, word_model, name):
    ebmt("export", "checkpoint=model", f"output={name}")
    ebmt(*TRAIN, f"data.train={name}", "checkpoint=again")
    assert (
        checkpoint.read(Path("again"))[0]["xxh3_128"]
        == checkpoint.read(Path("model"))[0]["xxh3_128"]
    )
    ebmt("add", "checkpoint=model", f"input={write_tsv(Path('more.tsv'), ADDED)}")
    kept = [pair for pair in toy_pairs() if pair[0] != ADDED[0][0]]
    for option, expected in (("added=true", ADDED), ("added=false", kept + ADDED)):
        ebmt("export", "checkpoint=model", f"output={name}", option)
        corpus = read_corpus(name)
        assert list(zip(corpus.sources, corpus.targets, strict=True)) == expected


def test_two_additions_at_once_both_stay(ebmt, monkeypatch):
    real, together = add.add_pairs, threading.Barrier(2)

    def slow(*arguments):
        with suppress(threading.BrokenBarrierError):
            together.wait(1)  # if both get here, both have read the model before either saved it
        real(*arguments)

    monkeypatch.setattr(add, "add_pairs", slow)
    names = [write_tsv(Path(f"{n}.tsv"), [pair]) for n, pair in enumerate(ADDED)]
    configs = [add.AddOptions("model", input=name, output="model") for name in names]
    threads = [threading.Thread(target=add.run, args=(x,)) for x in configs]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert ebmt_torch.load("model").translate([x for x, _ in ADDED]) == [y for _, y in ADDED]


def test_a_reader_that_a_writer_overtakes_gets_the_new_checkpoint(ebmt, monkeypatch):
    newer, real = ebmt_torch.load("model"), checkpoint.state_checksum
    newer.add(["cocoa"], ["可可"])

    def overtaken(path):
        monkeypatch.setattr(checkpoint, "state_checksum", real)
        ebmt_torch.save(newer, "model")
        return real(path)

    monkeypatch.setattr(checkpoint, "state_checksum", overtaken)
    assert ebmt_torch.load("model").translate(["cocoa"]) == ["可可"]


def test_overlap_with_the_corpus_is_counted_and_left_out(ebmt, monkeypatch):
    tuned = []
    monkeypatch.setattr(
        "ebmt_torch.training.translator.tune", lambda _, x, *__: tuned.extend(x.sources)
    )
    wrong = [(source, "完全不同的句子") for source, _ in UNSEEN]
    write_tsv(Path("dev.tsv"), [*toy_pairs()[:3], *wrong])
    said = ebmt(*TRAIN[:-1], "data.test=dev.tsv", "checkpoint=model").err
    assert "3 of the 5 dev sources are in" in said
    assert "3 of the 5 test sources are in" in said
    assert "dev BLEU without those in the corpus: 0.00" in said
    assert tuned == [source for source, _ in UNSEEN]
    command = "evaluate", "checkpoint=model", "data.test=dev.tsv"
    assert "3 of the 5 sources are in the memory; the others score BLEU 0.00" in ebmt(*command).out
    report = json.loads(ebmt(*command, "format=json").out)
    assert (report["in_memory"], report["unseen_BLEU"], report["BLEU"] > 30) == (3, 0, True)


@pytest.mark.parametrize("name", ["${seed}", "${oc.env:HOME", "a\\${b}"])
def test_a_file_name_is_never_interpolated(ebmt, name):
    write_tsv(Path(f"{name}.tsv"), toy_pairs())
    ebmt(*TRAIN, f"data.train={name}.tsv", f"checkpoint={name}")
    ebmt("translate", f"checkpoint={name}", f"output={name}.txt", stdin="tea")
    assert Path(f"{name}.txt").read_text("utf-8") == "茶\n"
