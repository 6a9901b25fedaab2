"""What the benchmark scripts share. Their corpora are public, but not part of the project."""

import argparse
import logging
import os
import resource
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
import torch
from sacrebleu.metrics.bleu import BLEU
from sacrebleu.significance import PairedTest

import ebmt_torch
from ebmt_torch.evaluation.measures import MeasureConfig, tuning_measure
from ebmt_torch.evaluation.metrics import bleu_metric, corpus_bleu, reference_streams
from ebmt_torch.evaluation.significance import paired_p_value
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.files import each_line, read_lines
from ebmt_torch.systems.registry import preset_config
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.training.run import Run, RunConfig
from ebmt_torch.training.train import train_system
from ebmt_torch.training.tuning import TuningConfig

EUROPARL = "europarl-en-fr"


class Parser(argparse.ArgumentParser):
    def parse_args(self):
        """`device=cuda` is taken too, as by `ebmt`."""
        return super().parse_args(
            [f"--{x}" if x.startswith("device=") else x for x in sys.argv[1:]]
        )


def parser(description):
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    for name in ("sacrebleu", "httpx", "httpx2"):
        logging.getLogger(name).setLevel(logging.WARNING)
    result = Parser(description=description)
    result.add_argument("data", type=Path, help="the folder of corpora; see docs/results.md")
    result.add_argument("--europarl", type=Path, help="its training set, if not in `data`")
    result.add_argument("--device", default="auto")
    return result


def europarl_file(options):
    return options.europarl or options.data / EUROPARL / "train.tsv"


def europarl_pairs(options, stride):
    """Every so many, or none if the corpus is not there."""
    lines = each_line(path) if (path := europarl_file(options)).exists() else ()
    return [line.split("\t") for line in islice(lines, stride - 1, None, stride)]


def preset(name, *overrides):
    """The config that `model=name` gives, with overrides such as "search.beam=5" or "plus=[x]"."""
    pairs = (each.split("=", 1) for each in overrides)
    return preset_config(name, {x: y[1:-1].split(",") if y[0] == "[" else y for x, y in pairs})


def evenly_spaced(corpus, count):
    count = min(count, len(corpus))
    return corpus.select([number * len(corpus) // count for number in range(count)])


def trained(config, files, device, tuning=None, cache=True):
    """`cache` may be a folder."""
    options = RunConfig(files, tuning or TuningConfig(), cache=bool(cache), device=device)
    options.cache_dir = str(cache) if isinstance(cache, Path) else None
    return train_system(config, Run.of(options))


def straight(lines):
    return [line.replace("’", "'") for line in lines]


class CasedBleu:
    """With case, for languages that have it. All apostrophes count as straight ones."""

    def __init__(self, references):
        self.streams = reference_streams(list(map(straight, references)))

    def __call__(self, lines, lowercase=False):
        return BLEU(lowercase, force=True).corpus_score(straight(lines), self.streams).score

    def compare(self, lines, baseline):
        if lines == baseline:
            return "the same"
        systems = [("baseline", straight(baseline)), ("system", straight(lines))]
        test = PairedTest(systems, {"BLEU": BLEU(force=True)}, self.streams, test_type="bs")
        before, after = test()[1]["BLEU"]
        return f"{after.score - before.score:+.2f} (p = {after.p_value:.3f})"


@dataclass
class Task:
    """A folder named like `tatoeba-en-zh`, with train.tsv, dev.tsv and test sets."""

    folder: Path
    device: str

    def __post_init__(self):
        self.source, self.target = self.folder.name.split("-")[-2:]
        self.language = LanguageConfig(self.target)

    def train(self, config, tuning=None, cache=True, **files):
        train, dev = (str(self.folder / f"{part}.tsv") for part in ("train", "dev"))
        files = {"train": train, "dev": dev, "src": self.source, "tgt": self.target} | files
        files = DataConfig(**files)
        return trained(config, files, self.device, tuning, cache)

    def kept(self, checkpoint, config, pairs=None):
        """The model in this folder. It is trained first, with no parser, if it is not there."""
        if not checkpoint.exists():
            config.of_component["trees"].parser = "off"
            model = (self.train_on(config, pairs) if pairs else self.train(config)).model
            ebmt_torch.save(model, checkpoint)
        return ebmt_torch.load(checkpoint, self.device)

    def train_on(self, config, pairs, tuning=None):
        """With these in place of the whole corpus."""
        with tempfile.TemporaryDirectory() as folder:
            path, rows = Path(folder) / "train.tsv", zip(pairs.sources, pairs.targets, strict=True)
            path.write_text("".join(f"{x}\t{y}\n" for x, y in rows), "utf-8")
            return self.train(config, tuning, train=str(path))

    def test(self, name="test"):
        return read_corpus(self.folder / f"{name}.tsv")

    def moses(self, name="test"):
        """The stored outputs of Moses, by system."""
        paths = sorted(self.folder.glob(f"{name}.moses-*.txt"))
        return {path.stem.split(".")[-1]: read_lines(path) for path in paths}

    def bleu(self, lines, name="test"):
        return corpus_bleu(lines, self.test(name).references, self.language)

    def with_interval(self, lines, name="test"):
        """BLEU, and half the width of its 95% bootstrap interval."""
        streams = reference_streams(self.test(name).references)
        score = bleu_metric(self.language).corpus_score(lines, streams, n_bootstrap=1000)
        return f"{score.score:.2f} ± {score._ci:.1f}"

    def compare(self, lines, baseline, name="test"):
        return self.gain(lines, baseline, self.test(name).references)

    def gain(self, lines, baseline, references):
        if lines == baseline:
            return "the same"
        truth = references, self.language
        gain = corpus_bleu(lines, *truth) - corpus_bleu(baseline, *truth)
        measure = tuning_measure(MeasureConfig(), self.target)
        both = (measure.statistics((), x, references)[None] for x in (lines, baseline))
        return f"{gain:+.2f} (p = {paired_p_value(measure, *both):.3f})"


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def best_of(runs, function, *arguments):
    return min((timed(function, *arguments) for _ in range(runs)), key=lambda run: run[1])


def compare(stage, peer, ours, theirs, quality):
    row(stage, peer, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.1f}", quality)


def row(*cells):
    cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def mean_with_interval(values):
    """A mean in percent, and half the width of its 95% normal interval."""
    values = 100 * np.asarray(values, dtype=float)
    return f"{values.mean():.1f} ± {1.96 * values.std() / len(values) ** 0.5:.1f}"


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def private_gigabytes(process):
    """Its memory, apart from mapped files."""
    memory = process.memory_info()
    return (memory.rss - getattr(memory, "shared", 0)) / 2**30


def watched(*command):
    """Run a command. Gives its time, its CPU time, and its peak memory with and without maps."""
    start, process, private = time.perf_counter(), psutil.Popen(command, stdout=sys.stderr), 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        private = max(private, private_gigabytes(process))
        time.sleep(0.1)
    if ended[1]:
        sys.exit("the command failed")
    return {
        "seconds": time.perf_counter() - start,
        "cpu": ended[2].ru_utime + ended[2].ru_stime,
        "resident": ended[2].ru_maxrss / 2**20,
        "private": private,
    }
