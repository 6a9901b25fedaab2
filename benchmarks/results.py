"""Run the benchmarks again, and put their tables into the manual.

Each such table stands between `<!-- NAME: COMMAND | commit HASH, CPU -->` and `<!-- end -->`.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import torch

from ebmt_torch.experiments.provenance import machine, software

HERE = Path(__file__).resolve().parent
PAGES = sorted((HERE.parent / "docs").glob("*.md"))
TABLE = re.compile(r"(<!-- ([\w-]+): (.*?))(?: \| [^\n]*?)? -->\n.*?<!-- end -->", re.DOTALL)


def checkpoint(options):
    """The default model of Tatoeba. The stage cache makes this quick after the first time."""
    corpus, folder = options.data / "tatoeba-en-zh", options.folder / "hybrid"
    files = f"data.train={corpus}/train.tsv", f"data.dev={corpus}/dev.tsv", f"checkpoint={folder}"
    command = sys.executable, "-m", "ebmt_torch", "train", "model.trees.parser=off"
    subprocess.run([*command, *files, f"device={options.device}"], check=True)
    return folder


def measure(command, options):
    """A command may start with variables, as in a shell."""
    places = {"DATA": options.data, "FOLDER": options.folder, "PARSER": options.parser}
    if "CHECKPOINT" in command:
        places["CHECKPOINT"] = checkpoint(options)
    words, variables = [str(places.get(word, word)) for word in shlex.split(command)], {}
    while "=" in words[0]:
        variables.update([words.pop(0).split("=")])
    command = [sys.executable, HERE / words[0], *words[1:], f"--device={options.device}"]
    command += [f"--europarl={options.europarl}"] * bool(options.europarl)
    return subprocess.check_output(command, env=os.environ | variables, encoding="utf-8").strip()


def replaced(page, name, table):
    origin = f"commit {software('cpu', False)['commit']}, {machine(torch.device('cpu'))['device']}"
    rest = f" | {origin} -->\n\n{table}\n\n<!-- end -->"
    return TABLE.sub(lambda x: x[1] + rest if x[2] == name else x[0], page)


def main():
    commands = {
        x[2]: (page, x[3]) for page in PAGES for x in TABLE.finditer(page.read_text("utf-8"))
    }
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of corpora")
    arguments.add_argument("--tables", nargs="+", choices=commands, default=commands)
    arguments.add_argument("--folder", type=Path, default=Path("checkpoints/benchmarks"))
    arguments.add_argument("--parser", default="en_core_web_sm", help="a spaCy pipeline")
    arguments.add_argument("--europarl", type=Path, help="its training set, if not in `data`")
    arguments.add_argument("--device", default="auto")
    options = arguments.parse_args()
    for name in options.tables:
        page, command = commands[name]
        table = measure(command, options)
        page.write_text(replaced(page.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
