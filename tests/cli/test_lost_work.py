"""No command replaces what is not its own, or drops the pairs that a user has added."""

import bz2
import gzip
import json
import lzma
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

import polib
import pytest

import ebmt_torch
from ebmt_torch.checkpoint import folder as checkpoint
from ebmt_torch.checkpoint.replacing import require_same_task
from ebmt_torch.cli import add, main
from ebmt_torch.io.corpus_files import read_corpus, read_terms
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.systems import translator
from ebmt_torch.systems.registry import model_settings
from tests.interface import catalogue
from tests.toy import UNSEEN, config_of, french_pairs, toy_pairs, write_tsv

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
        (
            "translate input=test.tsv output=model/checkpoint.json overwrite=true format=text",
            "also an input",
        ),
        ("translate input=test.tsv output=train.tsv", "no known output of ebmt"),
        ("translate input=test.tsv output=model", "it is a folder"),
        ("translate input=test.tsv output=test.tsv/out", "cannot write in"),
        ("evaluate data.test=*.tsv output=test.tsv overwrite=true", "also an input"),
        ("augment input=test.tsv output=test.tsv", "also an input"),
        ("rerank input=test.tsv references=dev.tsv weights=dev.tsv", "also an input"),
        ("export output=train.tsv", "no known output of ebmt"),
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


@pytest.mark.parametrize("joint", [",", ";", ", ", "\t", " = ", " -> ", ": ", "，"])
@pytest.mark.parametrize("name", ["terms.txt", "terms.tsv"])
def test_a_glossary_is_applied_or_refused(ebmt, name, joint):
    Path(name).write_text(f"tea{joint}茶叶\ncoffee{joint}咖啡豆\n", "utf-8")
    command = "translate", "checkpoint=model", f"glossary={name}"
    if joint.strip(" ") in ",;\t":
        assert "茶叶" in ebmt(*command, stdin="We need tea today.").out
        assert "has no term of" in ebmt(*command, stdin="We need books.").err
    else:
        with pytest.raises(SystemExit, match="between each term and its translation"):
            ebmt(*command, stdin="tea")
    Path(name).write_text("\n")
    with pytest.raises(SystemExit, match="has no terms"):
        ebmt(*command, stdin="tea")


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/fd")
def test_an_open_stream_is_written_on_and_not_replaced(ebmt):
    with Path("all.txt").open("w") as stream:
        print("first", file=stream, flush=True)
        for word in ("tea", "coffee"):
            ebmt("translate", "checkpoint=model", f"output=/dev/fd/{stream.fileno()}", stdin=word)
        print("last", file=stream)
    assert Path("all.txt").read_text("utf-8").split() == ["first", "茶", "咖啡", "last"]


@pytest.mark.parametrize(("suffix", "library"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_a_name_decides_the_format_and_the_compression(ebmt, suffix, library):
    ebmt("export", "checkpoint=model", f"output=memory.csv.{suffix}")
    assert library.decompress(Path(f"memory.csv.{suffix}").read_bytes()).startswith(b'"source')
    assert read_corpus(f"memory.csv.{suffix}").sources == [source for source, _ in toy_pairs()]
    write_tsv(Path("in.txt"), [["tea"]])
    ebmt("translate", "checkpoint=model", "input=in.txt", f"output=out.jsonl.{suffix}")
    assert json.loads(library.decompress(Path(f"out.jsonl.{suffix}").read_bytes()))["text"] == "茶"


@pytest.mark.parametrize("name", ["memory.xlsx", "memory.jsonl", "memory.tsv.zst"])
def test_a_name_that_cannot_be_honoured_is_refused(ebmt, name):
    with pytest.raises(SystemExit, match=name):
        ebmt("export", "checkpoint=model", f"output={name}")
    assert not Path(name).exists()


def test_an_exported_memory_keeps_contexts_and_plural_forms(ebmt):
    entries = [polib.POEntry(msgid="Tea", msgctxt=x, msgstr=y) for x, y in ("a甲", "b乙")]
    entries.append(polib.POEntry(msgid="%d cup", msgid_plural="%d cups", msgstr_plural={0: "%d杯"}))
    Path("more.po").write_text(catalogue("zh", *entries), "utf-8")
    ebmt(*TRAIN, "data.train=[train.tsv,more.po]", "checkpoint=first")
    with pytest.raises(SystemExit, match="would lose the contexts or plural forms of 3 entries"):
        ebmt("export", "checkpoint=first", "output=memory.tsv")
    ebmt("export", "checkpoint=first", "output=memory.tsv", "contexts=false")
    ebmt("export", "checkpoint=first", "output=memory.tmx")
    ebmt(*TRAIN, "data.train=[memory.tmx,dev.tsv]", "checkpoint=second")
    first, second = (ebmt_torch.load(x).foundation.writer.entries for x in ("first", "second"))
    assert first == second
    assert [entry.context for entry in second.stored["Tea"]] == ["a", "b"]


@pytest.mark.parametrize("name", ["config.yaml", "test.output.txt", "metrics.json"])
def test_training_does_not_replace_a_file_that_was_edited(ebmt, name):
    command = *TRAIN, "data.test=test.tsv", "checkpoint=run"
    ebmt(*command)
    path = Path("run", name)
    edited = path.read_text("utf-8").replace('"seed"', '"note": 1, "seed"') + "\n"
    path.write_text(edited, "utf-8")
    with pytest.raises(SystemExit, match=f"{name} has been edited"):
        ebmt(*command)
    assert path.read_text("utf-8") == edited
    ebmt(*command, "overwrite=true")


def test_a_costly_run_does_not_give_way_to_another_preset(ebmt, monkeypatch):
    ebmt(*TRAIN, "checkpoint=run")
    monkeypatch.setattr("ebmt_torch.experiments.records._COSTLY_SECONDS", 0)
    ebmt(*TRAIN, "checkpoint=run", "model.search.beam=3")
    with pytest.raises(SystemExit, match="holds model=word, which took"):
        ebmt(*TRAIN, "model=hiero", "checkpoint=run")


def test_a_trained_network_gives_way_only_to_its_like(monkeypatch):
    settings = model_settings(config_of("transformer"))
    manifest = {"model": settings, "text": {"source": {"code": "en"}, "target": {"code": "zh"}}}
    monkeypatch.setattr("ebmt_torch.checkpoint.replacing.read", lambda _: (manifest, {}))
    require_same_task(Path("run"), config_of("transformer", candidates=5))
    others = (
        config_of("hiero"),
        config_of("neural"),
        config_of("transformer", finetune={"steps": 1}),
    )
    for config in others:
        with pytest.raises(ebmt_torch.EbmtError, match="holds a trained network"):
            require_same_task(Path("run"), config)


def test_saving_keeps_a_pair_that_was_added_meanwhile(ebmt):
    model = ebmt_torch.load("model")
    model.add(["Milk!"], ["牛奶！"])
    ebmt("add", "checkpoint=model", f"input={write_tsv(Path('more.tsv'), ADDED[:1])}")
    for _ in range(2):
        ebmt_torch.save(model, "model")
    assert ebmt_torch.load("model").translate(["Milk!", ADDED[0][0]]) == ["牛奶！", ADDED[0][1]]
    ebmt(*TRAIN, "model=hiero", "checkpoint=model")
    with pytest.raises(ebmt_torch.EbmtError, match="another model has been saved"):
        ebmt_torch.save(model, "model")
    ebmt_torch.save(model, "model", overwrite=True)
    assert ebmt_torch.load("model").config.name == "word"


def test_threads_wait_while_a_pair_is_added(ebmt, monkeypatch):
    model, real, found = ebmt_torch.load("model"), translator.add_pairs, []
    reader = threading.Thread(target=lambda: found.extend(model.translate(["cocoa"])))

    def slow(*arguments):
        reader.start()
        reader.join(0.5)  # without the lock, it would be done by now
        real(*arguments)

    monkeypatch.setattr(translator, "add_pairs", slow)
    model.add(["cocoa"], ["可可"])
    reader.join()
    assert found == ["可可"]


def test_an_output_is_known_without_the_cache(ebmt, monkeypatch):
    try:
        os.setxattr("dev.tsv", "user.probe", b"1")
    except (AttributeError, OSError):
        pytest.skip("needs extended attributes")
    monkeypatch.setenv("XDG_CACHE_HOME", "dev.tsv")  # a file, in which nothing can be made
    for word in ("tea", "coffee"):
        ebmt("translate", "checkpoint=model", "output=out.txt", stdin=word)
    assert Path("out.txt").read_text("utf-8") == "咖啡\n"
    with pytest.raises(SystemExit, match="or cache=false"):
        ebmt(*TRAIN, "checkpoint=run")
    ebmt(*TRAIN, "checkpoint=run", "cache=false")


def test_a_fence_and_a_stray_tab_leave_a_glossary_as_it_is(tmp_path):
    (path := tmp_path / "terms.txt").write_text(
        "```csv\ntea,thé\nhot\tmilk,lait\nham,jambon\n```\n", "utf-8"
    )
    assert [x for _, x in read_terms(path, None, Layout())] == ["thé", "lait", "jambon"]
