"""The memory that each of two gloo ranks needs for a stage, and whether its result is one rank's.

The stages run on the ids of a checkpoint's corpus, each in a process of its own, with one thread.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil
import torch
from common import header, parser, private_gigabytes, row

import ebmt_torch
from ebmt_torch.cli.ranks import joined_ranks
from ebmt_torch.components.joint.network import JointConfig, JointModel
from ebmt_torch.components.joint.training import fit_network

ALIGNED_PAIRS, STEPS, TRIED_PAIRS = 60_000, 600, 300


def aligner(foundation, source, target, tried):
    model = ebmt_torch.Aligner()
    model.fit(*foundation.stems(source.run(0, ALIGNED_PAIRS), target.run(0, ALIGNED_PAIRS)))
    return lambda: model(*foundation.stems(*tried)).sum(1)


def counting(foundation, _, target, tried):
    model = ebmt_torch.NgramModel()
    model.fit(target, 5, len(foundation.target_language.vocabulary), prune_from=3)
    return lambda: model(tried[1])


def joint(foundation, source, target, tried):
    def origins(*sides):
        return foundation.aligner.origins(*foundation.stems(*sides))[0]

    fit_network(model := JointModel(JointConfig(max_steps=STEPS)), source, target, origins)
    return lambda: model(tried[0], torch.arange(TRIED_PAIRS), tried[1], origins(*tried)).sum(1)


STAGES = {"alignment": aligner, "counting n-grams": counting, "joint model": joint}


@torch.no_grad()
def work(stage, checkpoint, folder):
    foundation = ebmt_torch.load(checkpoint, "cpu").foundation
    sides = foundation.examples.source.rows, foundation.examples.target.rows
    tried, process = [side.run(0, TRIED_PAIRS) for side in sides], psutil.Process()
    sizes = [private_gigabytes(process)]

    def watch():
        while True:
            sizes.append(private_gigabytes(process))
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    with joined_ranks("cpu"):
        score = STAGES[stage](foundation, *sides, tried)
    result = 1024 * (max(sizes) - sizes[0]), (score() / (tried[1].lengths + 1)).tolist()
    Path(folder, os.environ["RANK"]).write_text(json.dumps(result))


def on_ranks(count, stage, checkpoint):
    with tempfile.TemporaryDirectory() as folder:
        launcher = "torch.distributed.run", "--master-addr=127.0.0.1", f"--nproc-per-node={count}"
        command = sys.executable, "-m", *launcher, __file__, stage, checkpoint, folder
        subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True)
        sizes, scores = zip(
            *(json.loads(x.read_text()) for x in Path(folder).iterdir()), strict=True
        )
    return round(max(sizes)), torch.tensor(scores[0])


def main():
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="that of scale.py, with its checkpoint `200k`")
    checkpoint = arguments.parse_args().folder / "200k"
    header(
        "stage",
        "MB of a rank: one, two",
        "log probability a word: one, two",
        "largest difference in a sentence",
    )
    for stage in STAGES:
        sizes, (one, two) = zip(*(on_ranks(n, stage, checkpoint) for n in (1, 2)), strict=True)
        means = f"{one.mean():.4f}, {two.mean():.4f}"
        row(
            stage,
            "{}, {}".format(*sizes),
            means,
            f"{(one - two).abs().max():.0e}",
        )


if __name__ == "__main__":
    work(*sys.argv[1:]) if "RANK" in os.environ else main()
