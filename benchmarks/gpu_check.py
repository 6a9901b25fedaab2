"""`make gpu-check`: the device tests and the speed table on this machine's GPU."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from ebmt_torch import EbmtError
from ebmt_torch.io.files import cache_folder
from ebmt_torch.io.tatoeba import load_tatoeba
from ebmt_torch.ops.devices import choose_device

HERE = Path(__file__).resolve().parent


def write_demo_corpus(folder):
    folder.mkdir()
    for name, corpus in load_tatoeba(cache_folder()).items():
        rows = (
            "\t".join([x, *y]) + "\n"
            for x, y in zip(corpus.sources, corpus.references, strict=True)
        )
        (folder / f"{name}.tsv").write_text("".join(rows), "utf-8")


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--data", help="the folder of corpora; by default, only the demo's is used"
    )
    arguments.add_argument("--device", default="cuda")
    options, more = arguments.parse_known_args()
    try:
        device = choose_device(options.device)
    except EbmtError as error:
        sys.exit(f"gpu-check: {error}")
    # Tests that take the `device` fixture have its type in their names.
    command = sys.executable, "-m", "pytest", "-q", "--tb=line", "-rf", "-k", device.type
    tests = subprocess.run(command, cwd=HERE.parent, stdout=subprocess.PIPE, text=True)
    with tempfile.TemporaryDirectory() as scratch:
        if not options.data:
            write_demo_corpus(Path(scratch) / "tatoeba-en-zh")
        command = sys.executable, HERE / "speed.py", options.data or scratch, f"--device={device}"
        speed = subprocess.run([*command, *more], stdout=subprocess.PIPE, text=True)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"\n{name}, torch {torch.__version__}")
    print(
        *(x for x in tests.stdout.splitlines() if x.startswith("FAILED") or " in " in x[-20:]),
        sep="\n",
    )
    print(speed.stdout + "the speed table failed; see above" * bool(speed.returncode))
    sys.exit(tests.returncode or speed.returncode)


if __name__ == "__main__":
    main()
