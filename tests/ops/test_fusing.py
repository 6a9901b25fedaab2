"""Compiled kernels give what their functions give, and nothing depends on having them."""

import os
import re
import sys
import time

import pytest
import torch

import ebmt_torch
from ebmt_torch import EbmtError
from ebmt_torch.ops import fusing
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.kernel_files import Variant
from ebmt_torch.ops.kernel_jobs import has_compiler
from ebmt_torch.paths import PACKAGE
from tests.processes import start
from tests.toy import config_of, toy_pairs, train

needs_compiler = pytest.mark.skipif(not has_compiler(), reason="needs Linux and g++")


def look_up(table, rows, shift):
    return table[rows] << shift, rows + 1


def new_function():
    return fused(table="V", rows="N")(look_up)


def arguments(size=5):
    return torch.arange(10, 20), torch.arange(size) % 10, 2


@pytest.fixture(autouse=True)
def workshop(monkeypatch):
    """A process that has not yet run or compiled anything."""
    monkeypatch.setenv("EBMT_COMPILE", "auto")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    monkeypatch.setattr(fusing, "_workshop", fusing._Workshop())
    monkeypatch.setattr(fusing.atexit, "register", lambda _: None)
    yield fusing._workshop
    fusing._workshop._close()


@needs_compiler
def test_a_long_job_compiles_in_the_background_and_later_runs_reuse_that(workshop, monkeypatch):
    monkeypatch.setattr(fusing, "_LONG_JOB", 0.0)
    monkeypatch.setattr(sys, "path", [*sys.path, PACKAGE])  # as some scripts leave it
    function = new_function()
    deadline = time.monotonic() + 600
    function(*arguments())
    (runner,) = workshop.runners
    runner.seconds = 1.0
    while runner.kernel is None and time.monotonic() < deadline:
        function(*arguments())
        time.sleep(0.2)
    assert runner.kernel is not None
    workshop._job.wait()
    assert not os.path.exists(workshop._job._scratch)

    later = new_function()
    for size in (5, 1, 1000, 0):
        torch.testing.assert_close(later(*arguments(size)), look_up(*arguments(size)))
    assert workshop.runners[1].kernel is not None
    strided = torch.arange(20)[::2], torch.arange(10).flip(0)[::3], 2
    torch.testing.assert_close(later(*strided), look_up(*strided))
    with pytest.raises(RuntimeError):
        later(torch.arange(3), torch.tensor([7]), 2)

    runner.variant.path.write_bytes(b"damaged")
    torch.testing.assert_close(new_function()(*arguments()), look_up(*arguments()))
    assert not runner.variant.path.exists()


def test_a_short_job_starts_no_compiler(workshop):
    function = new_function()
    function(*arguments())
    workshop.runners[0].seconds = 100.0
    workshop.compile_if_it_pays()
    assert workshop._job is None


def test_a_machine_without_a_compiler_runs_the_function(workshop, monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    function = new_function()
    function(*arguments())
    assert ebmt_torch.compile_kernels() == 0
    assert "g++" in caplog.text
    torch.testing.assert_close(function(*arguments()), look_up(*arguments()))


def test_a_cache_that_cannot_be_read_costs_nothing(monkeypatch):
    def refuse(_):
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.exists", refuse)
        results = new_function()(*arguments())
    torch.testing.assert_close(results, look_up(*arguments()))


def test_many_threads_run_the_function_as_written(workshop, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    new_function()(*arguments())
    assert not workshop.runners
    fused(gain=4, table="V", rows="N")(look_up)(*arguments())
    assert workshop.runners


def test_a_kernel_with_other_results_is_refused(workshop, monkeypatch, caplog):
    monkeypatch.setattr(fusing, "open_kernel", lambda _: lambda tensors: [tensors[1], tensors[1]])
    function = new_function()
    for _ in range(2):
        torch.testing.assert_close(function(*arguments()), look_up(*arguments()))
        workshop.runners[0].look_again()
    assert caplog.text.count("gives other results") == 1


def test_what_needs_a_gradient_runs_as_written(workshop):
    double = fused(values="N")(lambda values: 2 * values)
    values = torch.ones(3, requires_grad=True)
    double(values).sum().backward()
    assert values.grad.tolist() == [2, 2, 2]
    assert torch.func.grad(lambda x: double(x).sum())(torch.ones(2)).tolist() == [2, 2]
    assert not workshop.runners


def test_shapes_and_the_mode_are_checked(monkeypatch):
    add = fused(first="N", second="N")(lambda first, second: first + second)
    with pytest.raises(ValueError, match="N is both 2 and 1"):
        add(torch.ones(2), torch.ones(1))
    monkeypatch.setenv("EBMT_COMPILE", "yes")
    with pytest.raises(EbmtError, match="auto, wait, never"):
        add(torch.ones(2), torch.ones(2))


def test_a_kernels_file_changes_with_all_the_code_that_it_runs():
    def path(helper="x + STEP", step=1, dtype=torch.long):
        names = {"__name__": "mine", "STEP": step}
        exec(f"def helper(x): return {helper}\ndef main(x): return [helper(y) for y in x]", names)
        return Variant(names["main"], "cpu", True, ((dtype, ("N",)),)).path

    assert path() == path()
    assert len({path(), path(helper="x - STEP"), path(step=2), path(dtype=torch.int32)}) == 4


TRANSLATE = """
import logging, sys, torch, ebmt_torch
from ebmt_torch.ops import fusing
logging.basicConfig()
model = ebmt_torch.load(sys.argv[1], "cpu")
lines = sys.stdin.read().splitlines()
ids = torch.randint(6, (1200, 24), generator=torch.Generator().manual_seed(0))
index = ebmt_torch.ExampleIndex()
index.fit(ids[40:])

def results():
    return model.nbest(lines, 3), [x.tolist() for x in index.search(ids[:40], 3)]

as_written = results()
ebmt_torch.compile_kernels()
results()  # in which each kernel is opened and checked
assert results() == as_written
for runner in fusing._workshop.runners:
    print(runner.variant.function.__name__, runner.kernel is not None)
"""


@needs_compiler
def test_every_fused_function_compiles_and_changes_no_result(tmp_path):
    pairs = toy_pairs()
    ebmt_torch.save(train(pairs, config_of("hybrid", minus=["joint"])), tmp_path / "model")
    lines = [
        f"{first} [ {second}" for (first, _), (second, _) in zip(pairs[:8], pairs[9:], strict=False)
    ]
    process = start(str(tmp_path / "model"), program=(sys.executable, "-c", TRANSLATE))
    printed, log = process.communicate("\n".join(lines), timeout=1000)
    assert process.returncode == 0, log
    assert "False" not in printed, log
    source = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    marked = re.findall(r"^@fused\(.*?^def (\w+)", source, re.DOTALL | re.MULTILINE)
    assert set(printed.split()) == {*marked, "True"}
