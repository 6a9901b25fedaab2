from pathlib import Path

import pytest
import torch

import ebmt_torch
from tests.processes import finish, start
from tests.toy import UNSEEN, toy_pairs, write_tsv


def test_two_ranks_give_the_result_of_one(ebmt, two_ranks):
    write_tsv(Path("dev.tsv"), [(f"{x[:-1]} now.", y) for x, y in toy_pairs()[::9]])
    options = "train", "data.train=train.tsv", "data.dev=dev.tsv", "model.batch_tokens=40"
    options += "model.trees.parser=off", "tuning.rounds=1", "model.joint.epochs=1"
    out, log = finish(start(*options, "checkpoint=two", "cache_dir=c", program=two_ranks))
    assert ebmt(*options, "checkpoint=one").out == out
    assert log.count("Saved two") == 1
    one, two = (ebmt_torch.load(name).state_dict() for name in ("one", "two"))
    torch.testing.assert_close(one, two, atol=2e-3, rtol=2e-3)
    lines = "".join(f"{x[:-1]} here.\n" for x, _ in toy_pairs()[::5])
    out = finish(start("translate", "checkpoint=two", program=two_ranks), lines)[0]
    assert out == ebmt("translate", "checkpoint=two", stdin=lines).out


def test_two_ranks_fine_tune_one_network(ebmt, two_ranks, networks):
    options = "train", "model=neural", f"model.network={networks('marian')}", "cache=false"
    options += "data.train=train.tsv", "data.dev=dev.tsv", "model.minus=[joint,trees,collocations]"
    options += "model.finetune.steps=40", "model.finetune.learning_rate=0.02", "checkpoint=two"
    log = finish(start(*options, "tuning.min_sentences=2", "tuning.rounds=1", program=two_ranks))[1]
    assert "Fine-tuned the network for 40 steps" in log
    source, target = UNSEEN[0]
    (best,) = ebmt_torch.load("two").nbest([source], 1)[0]
    assert best.text == target
    assert best.features["network"] > -15  # untrained, it gives about -35


@pytest.mark.parametrize(
    ("device", "message"), [("auto", "has 2 GPUs for 3 ranks"), ("cuda:1", "every rank on one GPU")]
)
def test_ranks_that_cannot_each_have_a_gpu_are_refused(ebmt, monkeypatch, device, message):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"):
        monkeypatch.setenv(name, "3")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with pytest.raises(SystemExit, match=message):
        ebmt("translate", "checkpoint=model", f"device={device}")
