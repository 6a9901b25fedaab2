"""Every door to the product beside its peer, in CPU seconds of one thread, the worst first.

*Cold* is a first call with no compiled kernels, and *warm* a later one with them. A command is a
new process either way. The inputs are test sets, to which nothing was tuned.
"""

import json
import os
from pathlib import Path

import torch
from common import header, parser, row
from timing import examples, modules, translators
from timing.bench import Bench

GROUPS = {
    "memory": examples.memory,
    "augment": examples.augment,
    "modules": modules.modules,
    "commands": modules.commands,
    "hybrid": translators.hybrid,
    "neural": translators.neural,
    "training": translators.training,
}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="where models and results are kept")
    arguments.add_argument(
        "--release", type=Path, help="a checkout of an earlier release, as a peer"
    )
    arguments.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    options = arguments.parse_args()
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    options.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(options)
    rows = []
    for name in options.groups:
        path = options.folder / f"doors-{name}.json"  # so that a stopped run can go on
        if not path.exists():
            path.write_text(json.dumps(list(GROUPS[name](bench))), "utf-8")
        rows += json.loads(path.read_text("utf-8"))

    header("call", "peer", "its seconds", "times as fast, cold", "warm")
    for door, peer, cold, warm, theirs in sorted(rows, key=lambda cells: cells[4] / cells[3]):
        row(door, peer, f"{theirs:.3g}", theirs / cold, theirs / warm)


if __name__ == "__main__":
    main()
