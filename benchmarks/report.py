"""The time of `ebmt report format=html` for three systems and 3,000 sentences, from a cold start.

The test set is cut from a training corpus, and each system spoils another share of its references.
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import header, parser, row

SENTENCES = 3000
ERROR_RATES = 0.2, 0.3, 0.4


def spoiled(text, rate, others, chance):
    units, space = (text.split(), " ") if " " in text else (list(text), "")
    return space.join(chance.choice(others) if chance.random() < rate else unit for unit in units)


def write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--corpora", nargs="+", default=["tatoeba-en-zh", "law-en-fr"])
    options = arguments.parse_args()
    header("corpus", "training pairs", "seconds")
    chance = random.Random(0)
    for corpus in options.corpora:
        lines = (options.data / corpus / "train.tsv").read_text("utf-8").rstrip("\n").split("\n")
        chance.shuffle(lines)
        targets = [line.split("\t")[1] for line in lines[:SENTENCES]]
        units = [unit for text in targets for unit in (text.split() if " " in text else text)]
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write(folder / "test.tsv", lines[:SENTENCES])
            write(folder / "train.tsv", lines[SENTENCES:])
            for rate in ERROR_RATES:
                write(folder / f"{rate}.txt", (spoiled(x, rate, units, chance) for x in targets))
            keys = [f"data.{part}={folder}/{part}.tsv" for part in ("train", "test")]
            keys += [f"hypotheses={folder}/*.txt", f"output={folder}/report.html"]
            start = time.perf_counter()
            subprocess.check_call([sys.executable, "-m", "ebmt_torch", "report", *keys])
            seconds = time.perf_counter() - start
        row(f"`{corpus}`", f"{len(lines) - SENTENCES:,}", f"{seconds:.1f}")


if __name__ == "__main__":
    main()
