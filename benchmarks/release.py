"""The decoder beside that of an earlier commit. Each trains its own default model, once."""

import json
import os
import subprocess
import sys
from pathlib import Path

from common import CasedBleu, Task, header, parser, row

HERE = Path(__file__).resolve().parent


def run(code, *words):
    variables = os.environ | {"PYTHONPATH": str(code)}
    return subprocess.check_output([sys.executable, *words], cwd=code, env=variables)


def measure(code, folder, task):
    if not (folder / "checkpoint.json").exists():
        files = (f"data.{part}={task.folder}/{part}.tsv" for part in ("train", "dev"))
        settings = f"data.src={task.source}", f"data.tgt={task.target}", "model.trees.parser=off"
        settings += f"checkpoint={folder}", f"device={task.device}"
        run(code, "-m", "ebmt_torch", "train", *files, *settings)
    output = run(code, HERE / "probe.py", folder, task.folder / "test.tsv", task.device)
    found, lines = json.loads(output)
    if task.target == "zh":
        return found, task.bleu(lines)
    return found, CasedBleu(task.test().references)(lines, lowercase=True)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="for the checkpoints")
    arguments.add_argument("--commit", default="af0a7fb")
    arguments.add_argument(
        "--corpora", nargs="+", default=["law-en-fr", "multi30k-en-de", "tatoeba-en-zh"]
    )
    options = arguments.parse_args()
    folder = options.folder.resolve()
    if not (old := folder / options.commit).exists():
        subprocess.run(["git", "clone", "--quiet", HERE.parent, old], check=True)
        subprocess.run(["git", "checkout", "--quiet", options.commit], cwd=old, check=True)
    columns = []
    for name in options.corpora:
        task = Task(options.data.resolve() / name, options.device)
        (before, old_bleu), (now, bleu) = (
            measure(code, folder / f"{name}-{label}", task)
            for code, label in ((old, options.commit), (HERE.parent, "now"))
        )
        cells = {key: f"{x:,} / {before[key]:,} ({before[key] / x:.1f})" for key, x in now.items()}
        columns.append(cells | {"BLEU": f"{bleu:.2f} / {old_bleu:.2f}"})
    header(f"now / `{options.commit}` (times less)", *(f"`{name}`" for name in options.corpora))
    for key in columns[0]:
        row(key, *(column[key] for column in columns))


if __name__ == "__main__":
    main()
