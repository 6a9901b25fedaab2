"""The paths that only a large corpus takes, on a small one with small limits."""

import gzip
import json
import re
import shutil

import datasets
import numpy as np
import pytest
import torch

import ebmt_torch
from ebmt_torch.io.corpus_files import read_corpus, stream_pairs
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.ops.budget import Budget, within_budget
from ebmt_torch.ops.spool import Spool, large_zeros
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training import resources
from tests.toy import UNSEEN, toy_pairs

PAIRS = [*toy_pairs(), ('Say "a,\nb".', "说甲乙。")] * 3
SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))
SETTINGS = {"model.trees.parser": "off", "model.joint.epochs": 1, "tuning.rounds": 0}
SMALL = {
    "ops.spool._SMALL": 64,
    "stages.cache._LEAST_MAPPED": 64,
    "ops.counting._LEAST_MERGED": 10,
    "ops.tables.KeyIndex._KEYS_PER_STEP": 50,
    "text.lines._STEP": 50,
    "text.pairs._LINES_PER_STEP": 70,
    "models.alignment.aligned._TOKENS_PER_CHUNK": 900,
    "models.lm.kneser_ney._WORDS_PER_SCAN": 333,
    "ops.suffixes._SUFFIXES_PER_SHARD": 200,
    "retrieval.overlap._WORDS_PER_CHUNK": 400,
    "training.alignment._WORDS_PER_RUN": 700,
}


def quoted(text):
    return '"' + text.replace('"', '""') + '"'


def table(mark):
    return f"en{mark}zh\n" + "".join(f"{quoted(x)}{mark}{quoted(y)}\n" for x, y in PAIRS)


def unit(*texts):
    return "".join(
        f'<tuv xml:lang="{n}"><seg>{x}</seg></tuv>'
        for n, x in zip(("en", "zh"), texts, strict=True)
    )


FILES = {
    "a.tsv": table("\t"),
    "a.csv": table(","),
    "a.txt": "".join(f"{x} ||| {y}\r\n" for x, y in toy_pairs() * 3),
    "a.jsonl": "".join(json.dumps({"en": x, "zh": y}) + "\n" for x, y in PAIRS),
    "a.json": json.dumps([{"en": x, "zh": y} for x, y in PAIRS], indent=1),
    "a.tmx": '<tmx><header srclang="en"/><body>'
    + "".join(f"<tu>{unit(*x)}</tu>\n" for x in PAIRS)
    + "</body></tmx>",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_streamed_file_gives_what_a_whole_one_does(name, encoding, tmp_path, monkeypatch):
    (path := tmp_path / f"{name}.gz").write_bytes(gzip.compress(FILES[name].encode(encoding)))
    expected = read_corpus(path)
    assert len(expected) >= 3 * len(toy_pairs())
    for limit, value in (("_BLOCK", 101), ("HEAD_BYTES", 2000)):
        monkeypatch.setattr(f"ebmt_torch.io.files.{limit}", value)
    for module in ("io.formats.layout", "io.formats.json_rows", "catalogues.formats.tmx"):
        monkeypatch.setattr(f"ebmt_torch.{module}.HEAD_ROWS", 20)
    if name != "a.json":
        monkeypatch.setattr("ebmt_torch.io.files.MAX_BYTES", 3000)
    found = Pairs.of(stream_pairs(path)).as_corpus()
    assert (found, found.line_numbers) == (expected, expected.line_numbers)


@pytest.mark.parametrize(("target", "count"), [("de", 5), ("fr", 55)])
def test_a_language_that_comes_late_in_a_memory_is_read(target, count, tmp_path, monkeypatch):
    monkeypatch.setattr("ebmt_torch.catalogues.formats.tmx.HEAD_ROWS", 20)
    codes = ["fr-FR"] * 50 + ["de", "fr-CA"] * 5
    units = "".join(f"<tu>{unit('a', 'b').replace('zh', code)}</tu>" for code in codes)
    (tmp_path / "a.tmx").write_text(f"<tmx><body>{units}</body></tmx>")
    pairs = Pairs.of(stream_pairs(tmp_path / "a.tmx", layout=Layout("en", target)))
    assert list(pairs.targets).count("b") == count


def test_parquet_is_read_by_its_name_or_its_content(tmp_path):
    rows = [{"id": n, "translation": {"en": x, "zh": y}} for n, (x, y) in enumerate(toy_pairs())]
    datasets.Dataset.from_list(rows).to_parquet(tmp_path / "a.parquet")
    for path in (tmp_path / "a.parquet", shutil.copy(tmp_path / "a.parquet", tmp_path / "b")):
        pairs = Pairs.of(stream_pairs(path))
        assert list(zip(pairs.sources, pairs.targets, strict=True)) == toy_pairs()
    (tmp_path / "b").write_bytes((tmp_path / "a.parquet").read_bytes()[:-9])
    with pytest.raises(ebmt_torch.EbmtError, match="cannot be read as a Parquet file"):
        read_corpus(tmp_path / "b")


def test_shards_and_mapped_files_change_nothing(monkeypatch):
    expected = ebmt_torch.train(PAIRS, dev=UNSEEN, settings=SETTINGS | {"cache": False})
    for name, value in SMALL.items():
        monkeypatch.setattr(f"ebmt_torch.{name}", value)
    for _ in ("computed", "cached"):
        model = ebmt_torch.train(PAIRS, dev=UNSEEN, settings=SETTINGS)
        states = (
            {k: x for k, x in m.state_dict().items() if "slots" not in k} for m in (model, expected)
        )
        torch.testing.assert_close(*states)
        assert model.translate(SOURCES) == TARGETS


def test_samples_and_cut_offs_still_translate_and_held_out_pairs_come_back(monkeypatch):
    monkeypatch.setattr("ebmt_torch.training.translator._MOST_RETRAINED", 100)
    caps = {"data.sample_words": 500, "model.aligner.sample_words": 500, "model.lm.prune_above": 9}
    caps |= {"model.joint.max_steps": 2, "tuning.min_sentences": 2}
    sources, targets = map(list, zip(*toy_pairs(), strict=True))
    model = ebmt_torch.train(PAIRS + [(x, "错") for x in sources[:150]], settings=SETTINGS | caps)
    assert model.translate(SOURCES + sources) == TARGETS + targets
    assert len(model.foundation.examples.added) == len(set(PAIRS)) // 20


def test_a_spool_is_writable_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr("ebmt_torch.ops.spool._SMALL", 16)
    with within_budget(Budget(scratch=tmp_path)):
        spool, table = Spool(np.int16), large_zeros((9, 3), torch.half, torch.device("cpu"))
        for start in range(0, 50, 5):
            spool.append(range(start, start + 5))
        assert spool.array().tolist() == list(range(50))
    assert table.add_(2).sum() == 54
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("lack", "message"),
    [
        ("memory", "this machine has 0.1 GB"),
        ("budget", "more than memory=0.2"),
        ("disk", "disk of"),
    ],
)
def test_a_machine_that_is_too_small_is_refused_before_any_stage(
    lack, message, tmp_path, monkeypatch
):
    if lack == "memory":
        monkeypatch.setattr(resources, "free_gigabytes", lambda: 0.1)
    if lack == "disk":
        full = shutil.disk_usage(tmp_path)._replace(free=10)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    settings = {"cache_dir": str(tmp_path), "memory": 0.2 if lack == "budget" else 12}
    with pytest.raises(ebmt_torch.EbmtError, match=message):
        ebmt_torch.train(PAIRS, settings=settings)
    assert not list(tmp_path.iterdir())


def test_the_folds_of_training_on_the_corpus_count_among_the_needs(monkeypatch):
    monkeypatch.setattr(resources, "_BYTES_PER_WORD", 0.001)
    monkeypatch.setattr(resources, "free_gigabytes", lambda: 0.1)
    wanted = []
    for on_corpus in (False, True):
        settings = {"tuning.on_corpus": on_corpus, "tuning.corpus_words": 10**7}
        with pytest.raises(ebmt_torch.EbmtError, match="of memory") as refusal:
            ebmt_torch.train(PAIRS, settings=settings)
        wanted.append(float(re.search(r"about ([\d.]+) GB", str(refusal.value))[1]))
    assert wanted[1] > 2 * wanted[0]
