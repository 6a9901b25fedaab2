"""Data sets by name, and trackers. All of it runs on local files, with no network."""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sacrebleu

from tests.manual import blocks
from tests.processes import finish, start
from tests.toy import UNSEEN, toy_pairs, write_tsv

TRAIN = "train", "model=hiero", "tuning.rounds=0", "checkpoint=run"
FILES = "data.train=train.tsv", "data.dev=dev.tsv", "data.test=test.tsv"


def record():
    return json.loads(Path("run/metrics.json").read_text())


def test_a_hugging_face_data_set_gives_what_its_files_do(ebmt, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", Path("hub").resolve())
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    Path("corpus").mkdir()
    for split, pairs in (("train", toy_pairs()), ("validation", UNSEEN), ("test", UNSEEN)):
        rows = (json.dumps({"translation": {"zh": b, "en": a}}) for a, b in pairs)
        Path(f"corpus/{split}.jsonl").write_text("\n".join(rows))
    hashes = []
    for files in (FILES, [f"data.{part}=hf:corpus" for part in ("train", "dev", "test")]):
        ebmt(*TRAIN, *files, "data.src=en", "data.tgt=zh")
        hashes.append([part["xxh3_128"] for part in record()["data"].values()])
    assert hashes[0] == hashes[1]
    with pytest.raises(SystemExit, match=r"cannot load hf:corpus:default:other.*other"):
        ebmt(*TRAIN, "data.train=hf:corpus:default:other")


def test_a_test_set_of_sacrebleu(ebmt, monkeypatch):
    monkeypatch.setattr(sacrebleu.DATASETS["wmt17"], "_outdir", ".")  # it has the files already
    for side, lines in zip(("src", "ref"), zip(*UNSEEN, strict=True), strict=True):
        write_tsv(Path(f"wmt17.en-zh.{side}"), zip(lines))
    for field in ("docid", "genre", "origlang"):
        Path(f"wmt17.en-zh.{field}").write_text("x\nx\n")
    assert (
        "BLEU 100.00" in ebmt("evaluate", "checkpoint=model", "data.test=sacrebleu:wmt17:en-zh").out
    )
    with pytest.raises(SystemExit, match="no test set 'wmt99'"):
        ebmt("evaluate", "checkpoint=model", "data.test=sacrebleu:wmt99:en-zh")


def test_weights_and_biases_and_mlflow_get_the_config_and_the_scores(ebmt, monkeypatch):
    offline = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "HOME": os.getcwd()}
    offline |= {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_ALLOW_FILE_STORE": "true"}
    for name, value in (offline | {"MLFLOW_TRACKING_URI": Path("ml").resolve().as_uri()}).items():
        monkeypatch.setenv(name, value)
    finish(start(*TRAIN, *FILES, "trackers=[wandb,mlflow]"))
    (score,) = Path("ml").rglob("metrics/test/score")
    assert float(score.read_text().split()[1]) == pytest.approx(record()["test"]["score"])
    assert (score.parents[2] / "params/model.name").read_text() == "hiero"
    (log,) = Path("run/wandb").glob("offline-run-*/*.wandb")
    assert all(key in log.read_bytes() for key in (b"test/score", b"model.search.beam"))


def test_mlflow_marks_a_crashed_run_in_its_default_store(ebmt, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setattr("ebmt_torch.training.translator._dev_score", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ebmt(*TRAIN, *FILES, "trackers=[mlflow]")
    with closing(sqlite3.connect("mlflow.db")) as store:
        assert store.execute("select status from runs").fetchall() == [("FAILED",)]


def test_the_manuals_own_measure(ebmt):
    Path("words.py").write_text(blocks("sweeps", "python")[0])
    said = ebmt(*TRAIN, *FILES, "plugins=words.py", "measure.name=exact").out
    assert said == "dev exact: 100.00\n"
    assert record()["test"]["measure"] == "exact"
