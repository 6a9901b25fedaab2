"""Translating and training beside an earlier release, and `neural` beside its network alone."""

import os
import shutil
import sys
from functools import partial

from common import EUROPARL, evenly_spaced, watched
from peers.plain import Plain

from ebmt_torch.ops.fusing import SETTING
from timing.bench import EBMT, HERE, cold_and_warm, command, ebmt_cold_and_warm, seconds

NETWORK = "google-t5/t5-small"
# Prints the CPU seconds of translating a file once the model is open.
_TRANSLATE = """
import sys, time, ebmt_torch
model = ebmt_torch.load(sys.argv[1], "cpu")
lines = open(sys.argv[2], encoding="utf-8").read().splitlines()
model.translate(["It opens its tokeniser, and maps its tables."])
start = time.process_time()
model.translate(lines)
print(time.process_time() - start)
"""


def _train(corpus, train, checkpoint):
    files = f"data.train={train}", f"data.dev={corpus}/dev.tsv", "data.src=en", "data.tgt=fr"
    cache = checkpoint.with_name("empty-cache")
    shutil.rmtree(cache, ignore_errors=True)
    shutil.rmtree(checkpoint, ignore_errors=True)
    keys = "model.trees.parser=off", f"checkpoint={checkpoint}", f"cache_dir={cache}"
    return *EBMT, "train", *files, *keys


def hybrid(bench):
    release = bench.options.release
    if release is None:
        return
    bench.model("hybrid")
    ours = bench.folder / "hybrid"
    old = bench.folder / "release"
    if not old.exists():
        command(*_train(bench.law.folder, bench.law.folder / "train.tsv", old), code=release)()
    law = bench.sources("law-en-fr", "test")
    inputs = {"1 of law": law[:1], "300 of law": law, "1,001 of news": bench.news()[::3]}
    for name, lines in inputs.items():
        path = bench.file("translate.txt", lines)

        def time_of(checkpoint, path=path, **options):
            return float(command(sys.executable, "-c", _TRANSLATE, checkpoint, path, **options)())

        cold = time_of(ours, mode="never")
        time_of(ours, mode="wait")
        times = cold, time_of(ours, mode="auto"), time_of(old, code=release)
        yield f"`translate`, {name}", "the release", *times

    path = bench.file("translate.txt", law)
    times = ebmt_cold_and_warm("translate", f"checkpoint={ours}", f"input={path}")
    theirs = seconds(
        command(*EBMT, "translate", f"checkpoint={old}", f"input={path}", code=release)
    )
    yield "`ebmt translate`, 300 of law", "the release", *times, theirs


def neural(bench):
    model = bench.model("neural", f"network={NETWORK}")
    alone = Plain(NETWORK, model)
    lines = list(evenly_spaced(bench.law.test(), 100).sources)
    for system in (model, alone):
        system.translate(lines[:1])
    times = cold_and_warm(partial(model.translate, lines))
    yield "`neural`, 100 of law", "its network", *times, seconds(partial(alone.translate, lines))


def training(bench):
    pairs = bench.europarl()
    if bench.options.release is None or not pairs:
        return
    train = bench.file("europarl.tsv", map("\t".join, pairs))
    runs = []
    for code, mode in ((HERE, "never"), (HERE, "auto"), (bench.options.release, "never")):
        words = _train(bench.data / EUROPARL, train, bench.folder / "europarl")
        os.environ.update({SETTING: mode, "PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"})
        runs.append(watched(*words))
    memory = f"{runs[1]['resident']:.2f} GB against {runs[2]['resident']:.2f}"
    yield (
        f"`ebmt train`, {len(pairs):,} pairs, in {memory}",
        "the release",
        *(x["cpu"] for x in runs),
    )
