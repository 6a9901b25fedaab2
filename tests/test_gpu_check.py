"""`benchmarks/gpu_check.py`, with the CPU as its device."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks.gpu.meter import Meter
from benchmarks.gpu.verdicts import AsGood, Close, Near, Same
from tests.toy import toy_pairs

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def run(script, folder, *options):
    command = sys.executable, script, "--quick", "--device=cpu", f"--output={folder}", *options
    result = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert result.stdout == (folder / "report.md").read_text("utf-8"), result.stderr
    return result


def test_it_checks_what_it_can_and_names_what_it_skips(tmp_path):
    (corpus := tmp_path / "tatoeba-en-zh").mkdir()
    pairs = toy_pairs()
    for name, rows in {"train": pairs[::2], "dev": pairs[1::8], "test": pairs[3::32]}.items():
        (corpus / f"{name}.tsv").write_text("".join(f"{x}\t{y}\n" for x, y in rows), "utf-8")
    # The parts left out only repeat the hybrid's, with other settings.
    parts = "models", "hybrid", "papers", "arithmetic", "encoder", "neural", "transformer"
    result = run(BENCHMARKS / "gpu_check.py", tmp_path, f"--data={tmp_path}", "--parts", *parts)
    assert result.returncode == 0, result.stdout + result.stderr
    for stage in (
        "Viterbi",
        "hybrid: joint model",
        "retrieval",
        "encoder",
        "neural: network",
        "transformer",
    ):
        assert f"\n| {stage}" in result.stdout
    assert "| head transducers | skipped | --data has no tatoeba-zh-en |" in result.stdout
    assert "the dearest operators" in result.stdout


FAULTY = """
import os, sys, time
sys.path.insert(0, {benchmarks!r})
import gpu_check
from gpu.verdicts import Same

def raises(side): raise RuntimeError("no kernel")
def crashes(side): os._exit(9)
def differs(side): return dict(name=Same([side.name]))
def agrees(side): return dict(name=Same(["a"]))
def hangs(side): time.sleep(600)

if __name__ == "__main__":
    gpu_check.PARTS.clear()
    gpu_check.PARTS.update(faulty=(raises, crashes, differs, agrees), slow=(hangs,))
    gpu_check.main()
"""


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            ["--parts", "faulty"],
            [
                "RuntimeError: no kernel",
                "status 9",
                "differs: name | WRONG",
                "2 FAILED, 1 WRONG, 1 right",
            ],
        ),
        (["--parts", "slow", "--minutes=0.01"], ["hangs | FAILED | the part was stopped"]),
    ],
)
def test_a_failure_costs_only_its_own_check(tmp_path, options, expected):
    (script := tmp_path / "faulty.py").write_text(FAULTY.format(benchmarks=str(BENCHMARKS)))
    result = run(script, tmp_path, *options)
    assert result.returncode == 1
    assert [text for text in expected if text not in result.stdout] == []


def test_each_verdict_can_fail():
    cpu = Close(torch.tensor([100, -torch.inf]))
    others = [100.01, -torch.inf], [101, -torch.inf], [100, 0], [torch.nan, -torch.inf], [100]
    assert [Close(torch.tensor(x)).against(cpu)[0] for x in others] == [True] + [False] * 4
    assert [Same(x).against(Same([1, 2]))[0] for x in ([1, 2], [1, 3], [1])] == [True, False, False]
    assert not Same([]).against(Same([]))[0]
    assert [AsGood(x, 1).against(AsGood(5, 1))[0] for x in (9, 4.5, 3)] == [True, True, False]
    assert not AsGood(1.4, 3, worst=0).against(AsGood(1.4, 3, worst=0))[0]
    large, small = torch.full([4], 10.0), torch.ones(4)
    others = [large, small * 1.05], [large, small * 1.5], [large, small * torch.nan], [large]
    verdicts = [Near(x, 0.1).against(Near([large, small], 0.1))[0] for x in others]
    assert verdicts == [True, False, False, False]


@pytest.mark.parametrize("is_idle", [True, False])
def test_the_hosts_share_is_the_time_that_the_device_is_idle(is_idle):
    meter = Meter(torch.device("cpu"))
    meter.is_idle = lambda: is_idle
    with meter:
        start = meter.now()
        while (share := meter.since(start).host_share) is None:
            pass
    assert share == is_idle
