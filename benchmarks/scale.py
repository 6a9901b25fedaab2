"""Time and memory of `ebmt train` at one and at ten times Tatoeba, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import best_of, header, parser, row, timed
from larger_corpus import tatoeba_times

import ebmt_torch

# Tuning costs a few translations of dev, and each epoch of the network costs the same.
OPTIONS = "cache=false tuning.rounds=0 model.joint.epochs=1 model.trees.parser=off"
OPTIONS += (
    " data.src=en data.tgt=zh data.src_tokenizer=pretokenized data.tgt_tokenizer=pretokenized"
)


def measure(parts, folder, device):
    for name, rows in parts.items():
        (folder / name).write_text("".join("\t".join(x) + "\n" for x in rows), encoding="utf-8")
    paths = f"data.train={folder}/train", f"data.dev={folder}/dev", f"checkpoint={folder}/model"
    command = sys.executable, "-m", "ebmt_torch", "train", *OPTIONS.split(), f"device={device}"
    process = subprocess.Popen([*command, *paths], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("training failed")
    metrics = json.loads((folder / "model" / "metrics.json").read_text())
    model, loading = best_of(2, ebmt_torch.load, folder / "model", device)
    sources = [source for source, *_ in parts["test"]]
    return {
        "pairs": len(parts["train"]),
        "distinct pairs": len(set(map(tuple, parts["train"]))),
        "source words": len(model.foundation.source_language.vocabulary),
        "rules": len(model.components.rules.table),
        **{f"{x[8:]}, s": sum(y) for x, y in metrics["curves"].items() if x.startswith("seconds/")},
        "all of training, s": metrics["seconds"],
        "peak memory, GB": usage.ru_maxrss / 2**20,
        "checkpoint, GB": sum(x.stat().st_size for x in folder.glob("model/tensors*")) / 2**30,
        "loading, s": loading,
        "translating test, s": timed(model.translate, sources)[1],
        "dev BLEU, untuned": metrics["score"],
    }


if __name__ == "__main__":
    options, columns = parser(__doc__).parse_args(), []
    for times in (1, 10):
        with tempfile.TemporaryDirectory() as scratch:
            corpus = tatoeba_times(options.data, times)
            columns.append(measure(corpus, Path(scratch), options.device))
    header("", "Tatoeba", "ten times", "ratio")
    for name, small in columns[0].items():
        row(name, small, columns[1][name], f"{columns[1][name] / small:.1f}")
