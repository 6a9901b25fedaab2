"""`ebmt train` with its default config on real corpora: time, memory, size and BLEU.

Each corpus is trained once, with an empty cache, and keeps its checkpoint and its record in the
folder. Delete the record to train it again.
"""

import json
import shutil
import sys
from itertools import islice
from pathlib import Path

from common import EUROPARL, Task, best_of, europarl_file, header, parser, row, timed, watched

import ebmt_torch

STRIDES = {"20k": 100, "200k": 10, "2M": 1}  # every so many pairs of Europarl
PLOT = Path(__file__).resolve().parents[1] / "docs" / "scale.png"


def training_file(task, name, options):
    if name not in STRIDES:
        return task.folder / "train.tsv"
    whole, stride = europarl_file(options), STRIDES[name]
    if stride == 1:
        return whole
    with whole.open("rb") as lines, (part := options.folder / f"{name}.tsv").open("wb") as output:
        output.writelines(islice(lines, stride - 1, None, stride))
    return part


def train(task, name, options):
    folder, cache = options.folder / name, options.folder / f"{name}-cache"
    if not (record := options.folder / f"{name}.json").exists():
        shutil.rmtree(cache, ignore_errors=True)
        path = training_file(task, name, options)
        settings = f"data.train={path}", f"data.dev={task.folder}/dev.tsv", f"cache_dir={cache}"
        settings += f"data.src={task.source}", f"data.tgt={task.target}", f"checkpoint={folder}"
        usage = watched(
            sys.executable, "-m", "ebmt_torch", "train", *settings, f"device={task.device}"
        )
        with path.open("rb") as lines:
            words = sum(len(line.partition(b"\t")[0].split()) for line in lines) / 1e6
        usage |= {"words": words, "cache": gigabytes(cache)}
        record.write_text(json.dumps(usage))
        shutil.rmtree(cache)
    return json.loads(record.read_text())


def gigabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 2**30


def measure(name, options):
    task = Task(options.data / (EUROPARL if name in STRIDES else name), options.device)
    usage, folder = train(task, name, options), options.folder / name
    if options.train_only:
        return {}
    model, loading = best_of(2, ebmt_torch.load, folder, options.device)
    sources = task.test().sources
    lines, seconds = timed(model.translate, sources)
    news = name in STRIDES and model.translate(task.test("newstest2014").sources)
    return {
        "source words, millions": usage["words"],
        "training and tuning, minutes": usage["seconds"] / 60,
        "CPU minutes": usage["cpu"] / 60,
        "CPU minutes by the million words": usage["cpu"] / 60 / usage["words"],
        "peak memory with mapped files, GB": usage["resident"],
        "peak memory without them, GB": usage["private"],
        "peak memory by the million words, GB": usage["resident"] / usage["words"],
        "stage cache, MB": round(1024 * usage["cache"]),
        "checkpoint, MB": round(1024 * gigabytes(folder)),
        "opening it, s": loading,
        "sentences/s on test": round(len(sources) / seconds),
        "BLEU on test": task.bleu(lines),
        "BLEU on newstest2014": task.bleu(news, "newstest2014") if news else "",
    }


def plot(columns):
    from matplotlib.figure import Figure

    def series(name):
        return [column[name] for column in columns]

    figure, words = Figure((9, 3), layout="constrained"), series("source words, millions")
    bleu, minutes, memory = figure.subplots(1, 3)
    for name in ("test", "newstest2014"):
        bleu.semilogx(words, series(f"BLEU on {name}"), "o-", label=name)
    measured = series("CPU minutes")
    minutes.loglog(words, measured, "o-", label="measured")
    minutes.loglog(words, [measured[0] * x / words[0] for x in words], ":", label="linear")
    memory.semilogx(
        words, series("peak memory with mapped files, GB"), "o-", label="with mapped files"
    )
    memory.semilogx(words, series("peak memory without them, GB"), "o-", label="without")
    for axes, title in zip(figure.axes, ("BLEU", "CPU minutes", "peak memory, GB"), strict=True):
        axes.set(title=title, xlabel="source words, millions")
        axes.legend()
    figure.savefig(PLOT, dpi=100)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="for the checkpoints")
    arguments.add_argument("--corpora", nargs="+", default=["pydocs-en-fr", *STRIDES])
    arguments.add_argument("--train-only", action="store_true")
    options = arguments.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    columns = {name: measure(name, options) for name in options.corpora}
    header("", *(f"Europarl, {x} pairs" if x in STRIDES else f"`{x}`" for x in columns))
    for name in columns[options.corpora[0]]:
        row(name, *(column[name] for column in columns.values()))
    if set(STRIDES) <= set(columns) and not options.train_only:
        plot([columns[name] for name in STRIDES])


if __name__ == "__main__":
    main()
