"""Ordinary use must not make a table lie."""

import json
import os
import random
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import ebmt_torch
from ebmt_torch.components.lm import component as lm
from ebmt_torch.experiments.contents import file_contents
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.data import DataConfig
from ebmt_torch.text.twins import twin_groups, twin_key
from ebmt_torch.training import translator
from tests.cli.test_reports import FILES, QUICK, TEST, record
from tests.toy import UNSEEN, toy_pairs, write_tsv

TRAIN = "train", *QUICK, "trackers=[]"
SCORED = "sentences", "BLEU", "low", "high", "length ratio", "dev BLEU"


def write_state(corpus, test):
    """Each number stands for one content of its file."""
    write_tsv(Path("train.tsv"), toy_pairs()[: [None, 9, 30][corpus]])
    write_tsv(Path("test.tsv"), [row[:2] for row in TEST[4 * test :]])


@pytest.mark.parametrize("seed", range(3))
def test_after_any_history_a_cell_is_a_fresh_runs_or_is_marked(ebmt, seed):
    chance, state, fresh, rerun_folders = random.Random(seed), (0, 0), {}, []

    def fresh_row(order):
        if (state, order) not in fresh:
            keys = f"model.lm.order={order}", f"checkpoint=fresh/{len(fresh)}", "cache=false"
            ebmt(*TRAIN, *FILES, *keys)
            (fresh[state, order],) = ebmt_torch.report(f"fresh/{len(fresh)}")
        return fresh[state, order]

    write_state(*state)
    checked = marked = 0
    for action in ["sweep", *chance.sample(["sweep", "edit", "rerun", "copy", "edit"], 5), "sweep"]:
        if action == "sweep":
            orders = ",".join(chance.sample("23", chance.randint(1, 2)))
            keys = f"model.lm.order={orders}", f"seed={chance.randint(0, 1)}"
            ebmt(*TRAIN, "-m", *FILES, *keys, "checkpoint=sweep")
        elif action == "edit":
            state = chance.choice([x for x in np.ndindex(3, 2) if x != state])
            write_state(*state)
        else:
            run = chance.choice(sorted(Path("sweep").glob("*/metrics.json"))).parent
            rerun_folders.append(f"sweep/again-{len(rerun_folders)}")
            if action == "copy":
                shutil.copytree(run, rerun_folders[-1])
            else:
                ebmt("train", f"rerun={run}", f"checkpoint={rerun_folders[-1]}", "trackers=[]")

        rows = ebmt_torch.report("sweep")
        current = [row for row in rows if "has changed since" not in row.get("status", "")]
        only_order = record(next(Path("sweep").glob("*/")))["config"]["model"]["lm"]["order"]
        for row in current:
            wanted = fresh_row(row.get("model.lm.order", only_order))
            assert [row[x] for x in SCORED] == pytest.approx([wanted[x] for x in SCORED])
            assert (row["runs"], row.get("spread")) == (1, None)
        for row in rows:
            if current and row.get("difference") is not None:
                assert row in current
                assert row["difference"] == pytest.approx(row["BLEU"] - current[0]["BLEU"])
        checked += len(current)
        marked += len(rows) - len(current)
    assert checked
    assert marked


def test_a_row_from_an_older_corpus_has_a_column_and_is_not_compared(ebmt):
    ebmt(*TRAIN, "-m", *FILES, "model.search.beam=5,15", "checkpoint=sweep")
    write_state(1, 0)
    write_tsv(Path("test.tsv"), UNSEEN)
    ebmt(*TRAIN, "-m", *FILES, "model.search.beam=5", "checkpoint=sweep")
    new, old = ebmt_torch.report("sweep")
    assert new["data.train"] != old["data.train"]
    assert "p" not in old
    assert (
        old["status"] == "data.train has changed since; not compared: another state of data.train"
    )


def test_a_label_or_a_preset_hides_no_other_difference(ebmt):
    write_tsv(Path("small.tsv"), toy_pairs()[:9])
    shutil.copy("dev.tsv", "same.tsv")
    ebmt(*TRAIN, *FILES, "label=a", "checkpoint=runs/a")
    changes = "model=word", "data.train=small.tsv", "data.dev=same.tsv", "model.lm.order=2"
    ebmt(*TRAIN, *FILES, *changes, "label=b", "checkpoint=runs/b")
    columns = list(ebmt_torch.report("runs")[0])
    assert set(columns[: columns.index("sentences")]) == {
        "label",
        "model",
        "data.train",
        "model.lm.order",
    }


def test_a_network_is_known_by_what_its_folder_holds(tmp_path):
    def digest(content):
        (tmp_path / "model.safetensors").write_text(content)
        return file_contents(DataConfig(), {"model.network": str(tmp_path)})["model.network"]

    assert digest("a") == digest("a") != digest("b")


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/fd")
def test_piped_data_serves_every_job_and_is_known_by_its_content(ebmt):
    def sweep(pairs):
        reading, writing = os.pipe()
        os.write(writing, "".join(f"{a}\t{b}\n" for a, b in pairs).encode())
        os.close(writing)
        os.dup2(reading, 200)
        os.close(reading)
        keys = "data.train=/dev/fd/200", "model.lm.order=2,3", "checkpoint=sweep"
        skipped = ebmt(*TRAIN, "-m", *FILES, *keys).err.count("is skipped")
        os.close(200)
        return skipped, [record(f"sweep/{job}")["data"]["train"]["pairs"] for job in (0, 1)]

    found = [sweep(toy_pairs()[:size]) for size in (9, 9, 12)]
    assert found == [(0, [9, 9]), (2, [9, 9]), (0, [12, 12])]


def test_twins_and_chains_of_them_share_a_group():
    pairs = [
        ("Go!", "甲"),
        ("go .", "乙"),
        ("Leave", "乙。"),
        ("Stay", ""),
        ("Sit", ""),
        ("?", "丙"),
    ]
    sources, targets = (np.array(list(map(twin_key, side))) for side in zip(*pairs, strict=True))
    groups = twin_groups(sources, targets).tolist()
    assert [groups.index(x) for x in groups] == [0, 0, 0, 3, 4, 5]


def test_folds_keep_their_sentences_and_twins_from_training(ebmt, monkeypatch):
    pairs = toy_pairs()[:24]
    twins = [(f"{a.rstrip('.').upper()} !", f"{b.rstrip('。')}！") for a, b in pairs]
    write_tsv(Path("train.tsv"), pairs + twins)
    write_tsv(Path("dev.tsv"), [*pairs, *UNSEEN])
    write_tsv(Path("text.txt"), [[target] for _, target in twins])
    shown, tuned = [], translator._tuned

    def watched(config, text, corpus, dev, run):
        texts = [*corpus.sources, *corpus.targets, *dev.sources, *run.data.monolingual_lines()]
        shown.append(set(map(twin_key, texts)))
        return tuned(config, text, corpus, dev, run)

    monkeypatch.setattr(translator, "_tuned", watched)
    ebmt(*TRAIN, *FILES[:2], "data.monolingual=text.txt", "data.folds=3", "checkpoint=folds")
    for fold, keys in enumerate(shown):
        for line in Path(f"folds/fold-{fold}/test.jsonl").read_text("utf-8").splitlines():
            item = json.loads(line)
            assert keys.isdisjoint(map(twin_key, [item["source"], *item["references"]]))
    (row,) = ebmt_torch.report("folds")
    assert (row["sentences"], "seen" in row) == (48, False)

    ebmt(*TRAIN, *FILES[:2], "data.monolingual=text.txt", "data.folds=2", "checkpoint=folds")
    two, three = ebmt_torch.report("folds")
    assert (two["sentences"], three["BLEU"], three["status"]) == (48, None, "only 1 of 3 folds")


def test_a_score_on_seen_sentences_stands_beside_that_without_them(ebmt):
    (source, target), wrong = toy_pairs()[0], "完全不同的句子"
    new = [(row[0], wrong) for row in TEST[:3]]
    write_tsv(Path("test.tsv"), [(source.upper(), target), UNSEEN[0], TEST[5][:2], *new])
    write_tsv(Path("text.txt"), [[TEST[5][1]]])
    ebmt(*TRAIN, *FILES, "data.monolingual=text.txt", "checkpoint=run")
    (row,) = ebmt_torch.report("run")
    assert (row["seen"], row["unseen BLEU"], row["BLEU"] > 20) == (3, 0, True)


def test_seconds_count_what_the_cache_has_saved(ebmt, monkeypatch):
    clock, real = [0.0], lm.NgramModel.fit

    def slow(*arguments, **options):
        clock[0] += 1000
        return real(*arguments, **options)

    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    monkeypatch.setattr(lm.NgramModel, "fit", slow)
    for name in ("fresh", "cached"):
        ebmt(*TRAIN, *FILES, f"checkpoint={name}")
    fresh, cached = record("fresh"), record("cached")
    assert cached["seconds"] == fresh["seconds"] >= 1000
    assert cached["wall_seconds"] == 0


def test_a_rerun_reads_the_files_of_its_own_project(ebmt, monkeypatch):
    Path("project").mkdir()
    monkeypatch.chdir("project")
    write_tsv(Path("a.tsv"), toy_pairs()[:9])
    write_tsv(Path("b.tsv"), toy_pairs()[9:12])
    ebmt(*TRAIN, "data.train=[a.tsv,b.tsv]", "checkpoint=run")
    monkeypatch.chdir("..")
    shutil.copytree("project", "copy")
    write_tsv(Path("copy/b.tsv"), toy_pairs()[9:20])
    for project, size in (("project", 12), ("copy", 20)):
        said = ebmt("train", f"rerun={project}/run", f"checkpoint=again-{size}").err
        assert record(f"again-{size}")["data"]["train"]["pairs"] == size
        assert ("data.train differs" in said) == (project == "copy")


def test_without_a_dev_set_there_is_no_dev_score(ebmt):
    said = ebmt(*TRAIN, FILES[0], FILES[2], "checkpoint=run").out
    assert (said, record("run")["score"]) == ("no dev score, as there is no dev set\n", None)
    assert not [name for name in ebmt_torch.report("run")[0] if name.startswith("dev")]


def test_a_model_that_was_saved_over_a_run_does_not_get_its_score(ebmt, word_model):
    ebmt(*TRAIN, *FILES, "checkpoint=run")
    ebmt("add", "checkpoint=run", "input=test.tsv")
    (row,) = ebmt_torch.report("run")
    assert (row["sentences"], row["status"]) == (2, "the model in run has changed since")
    ebmt_torch.save(word_model, "run")
    (row,) = ebmt_torch.report("run")
    assert ("BLEU" in row, row["status"]) == (False, "run now holds another model")
    with pytest.raises(SystemExit, match="another model has been saved"):
        ebmt(*TRAIN, *FILES, "checkpoint=run")


@pytest.mark.parametrize("header", [[], [("source", "target")], [("source", "target", "notes")]])
def test_a_column_of_notes_is_no_reference(tmp_path, header):
    notes = ["请再检查一下", "这一句已经确认", "", "", "", "等待客户的回复", "", "", "", ""]
    pairs = [row[:2] for row in TEST[:10]]
    path = write_tsv(tmp_path / "a.tsv", [*header, *(map(lambda x, y: (*x, y), pairs, notes))])
    assert read_corpus(path).references == [[target] for _, target in pairs]


def test_tokenised_text_is_named(ebmt):
    write_tsv(Path("test.tsv"), [(b, a) for a, b in UNSEEN])
    write_tsv(Path("out.txt"), [[a.replace(".", " .")] for a, _ in UNSEEN])
    keys = "hypotheses=out.txt", "data.test=test.tsv"
    assert "2 lines of the translations end in a tokenized" in ebmt("evaluate", *keys).err
    assert "2 lines of out.txt end in a tokenized" in ebmt("report", *keys).out


def test_the_loss_leaves_out_sentences_of_the_corpus(word_model):
    def loss(*pairs):
        sources, targets = zip(*pairs, strict=True)
        return ebmt_torch.expected_bleu_loss(word_model, sources, [[x] for x in targets]).item()

    with pytest.warns(UserWarning, match="leaves out"):
        assert loss(toy_pairs()[0], TEST[0][:2]) == loss(TEST[0][:2])
    with pytest.raises(ebmt_torch.EbmtError, match="would find themselves"):
        loss(toy_pairs()[0])
