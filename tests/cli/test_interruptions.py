"""Killed processes, full disks and slow pipes."""

import os
import random
import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import ebmt_torch
from ebmt_torch.cli import main, translate
from tests.processes import finish, start
from tests.toy import UNSEEN, toy_pairs, write_tsv

SOURCE, TARGET = UNSEEN[0]
LINES = [f"We need {number} apples." for number in range(100, 400)]
COMMANDS = {
    "train": "train model=hybrid model.trees.parser=off model.joint.epochs=0 "
    "data.train=train.tsv checkpoint=model cache_dir=cache",
    "add": "add checkpoint=model input=new.tsv",
    "translate": "translate checkpoint=model input=in.txt output=out.txt overwrite=true",
}
KILLER = """
import os, signal, sys
import sacremoses, torch._dynamo  # once, for all the children
from ebmt_torch.cli import main, translate
translate._CHUNK = 10

def kill_at(moment):
    def count(frame, event, function):
        nonlocal moment
        if event == "c_return" and function.__name__ in ("writelines", "flush", "fsync"):
            moment -= "ebmt_torch" in frame.f_code.co_filename
        elif event == "c_return" and function is os.replace:
            moment -= 1
        if moment < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    def watch_from_first_write(event, details):  # a profiler slows all that comes before
        if event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR):
            sys.setprofile(count)
    sys.addaudithook(watch_from_first_write)

for moment in map(int, sys.stdin):
    if not (child := os.fork()):
        kill_at(moment)
        main(sys.argv[1:])
        os._exit(0)
    print("ended", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture
def files(ebmt):
    write_tsv(Path("new.tsv"), [("I need cocoa.", "我需要可可。")])
    write_tsv(Path("in.txt"), zip(LINES))
    Path("out.txt").write_text("old")


def outcome():
    """What a user can see, which must be all old or all new."""
    model = ebmt_torch.load("model")
    assert model.translate([SOURCE]) == [TARGET]
    return model.config.name, len(model.foundation.examples), Path("out.txt").read_text("utf-8")


def finished(verb):
    translated = "".join(f"我们需要{line.split()[2]}个苹果。\n" for line in LINES)
    name, output = (
        "hybrid" if verb == "train" else "word",
        translated if verb == "translate" else "old",
    )
    return name, len(toy_pairs()) + (verb == "add"), output


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("verb", COMMANDS)
def test_a_kill_beside_any_write_loses_nothing_and_the_rerun_finishes(ebmt, files, verb):
    before, command = outcome(), COMMANDS[verb].split()
    killer = start(*command, program=(sys.executable, "-c", KILLER))
    for moment in random.sample(range(5 if verb == "add" else 12), 3):
        print(moment, file=killer.stdin, flush=True)
        assert killer.stdout.readline() == f"ended {-signal.SIGKILL}\n"
        assert outcome() in (before, finished(verb))
    finish(killer)
    log = ebmt(*command).err
    assert outcome() == finished(verb)
    assert {"train": "cached", "add": "Added", "translate": "Resuming"}[verb] in log
    assert not list(Path().rglob("*.partial"))


@contextmanager
def full_disk():
    """Writes past the first 2,000 bytes of any file fail."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("verb", COMMANDS)
def test_a_full_disk_gets_one_line_and_leaves_the_old_files(ebmt, files, verb):
    before = outcome()
    with pytest.raises(SystemExit, match="cannot write"), full_disk():
        main(COMMANDS[verb].split())
    assert outcome() == before
    ebmt(*COMMANDS[verb].split())
    assert outcome() == finished(verb)


def test_a_changed_input_does_not_resume(ebmt, files, monkeypatch):
    monkeypatch.setattr(translate, "_CHUNK", 10)
    with pytest.raises(SystemExit), full_disk():
        main(COMMANDS["translate"].split())
    Path("in.txt").write_text(SOURCE)
    ebmt(*COMMANDS["translate"].split())
    assert Path("out.txt").read_text("utf-8") == f"{TARGET}\n"


def test_a_piped_line_is_answered_before_the_next_is_sent(ebmt):
    process = start("translate", "checkpoint=model")
    for source, target in [("", ""), *UNSEEN]:
        print(source, file=process.stdin, flush=True)
        assert process.stdout.readline() == f"{target}\n"
    finish(process)
