"""Timing a call or a command, without compiled kernels and with them."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

from common import EUROPARL, Task, europarl_pairs, preset

import ebmt_torch
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.ops.fusing import SETTING

EBMT = sys.executable, "-m", "ebmt_torch"
HERE = Path(__file__).resolve().parents[2]
MANY = 20_000
_REPEATED_BELOW = 3.0  # seconds; quicker work is timed three times, and the best counts


def once(work):
    def used():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    start = used()
    work()
    return used() - start


def seconds(work):
    first = once(work)
    return min(first, once(work), once(work)) if first < _REPEATED_BELOW else first


def cold_and_warm(work):
    os.environ[SETTING] = "never"
    cold = once(work)
    os.environ[SETTING] = "auto"
    if cold < 10 * _REPEATED_BELOW:  # longer work starts as quickly as it goes on
        work()
    ebmt_torch.compile_kernels()
    return cold, seconds(work)


def command(*words, mode="never", code=HERE, may_fail=False):
    """A function that runs a command, with the package from the checkout `code`."""
    environment = os.environ | {SETTING: mode, "PYTHONPATH": str(code)}

    def run():
        result = subprocess.run(
            list(map(str, words)), env=environment, cwd=code, capture_output=True, text=True
        )
        if result.returncode and not may_fail:
            sys.exit(result.stderr)
        return result.stdout

    return run


def ebmt_cold_and_warm(*words):
    cold = seconds(command(*EBMT, *words))
    command(*EBMT, *words, mode="wait")()
    return cold, seconds(command(*EBMT, *words, mode="auto"))


class Bench:
    """The corpora and the trained models that the cases share."""

    def __init__(self, options):
        self.options = options
        self.folder = options.folder.resolve()
        self.data = options.data.resolve()
        self.law = Task(self.data / "law-en-fr", "cpu")

    def sources(self, corpus, part):
        return list(read_corpus(self.data / corpus / f"{part}.tsv").sources)

    def news(self):
        return self.sources(EUROPARL, "newstest2014")

    def europarl(self):
        """Every hundredth pair, which makes about `MANY`; or none, if the corpus is not there."""
        return [pair for pair in europarl_pairs(self.options, 100) if len(pair) == 2]

    def file(self, name, lines):
        path = self.folder / name
        path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
        return path

    def model(self, name, *settings):
        """A preset trained on law. Its checkpoint is the folder of that name."""
        return self.law.kept(self.folder / name, preset(name, *settings))
