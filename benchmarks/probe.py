"""Measure one checkpoint with whichever ebmt_torch is on the path. `release.py` runs this."""

import json
import sys
import time
from statistics import median

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import ebmt_torch
from ebmt_torch.ops.ragged import buckets

WAITS_FOR_THE_DEVICE = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
SINGLES, ADDITIONS = 15, 5


class Calls(TorchDispatchMode):
    calls = host_reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        self.host_reads += bool(WAITS_FOR_THE_DEVICE & set(function.tags))
        return function(*args, **(kwargs or {}))


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def main(checkpoint, test, device):
    model = ebmt_torch.load(checkpoint, device)
    with open(test, encoding="utf-8") as stream:
        pairs = [line.rstrip("\n").split("\t")[:2] for line in stream]
    sources = [source for source, _ in pairs]
    lengths = getattr(model, "foundation", model).encode_sources(sources).lengths
    batches = len(buckets(lengths, model.config.batch_tokens, 1))
    with Calls() as counter:
        lines = model.translate(sources)
    singles = sources[:: len(sources) // SINGLES]
    found = {
        "operator calls a batch": counter.calls // batches,
        "host reads a batch": counter.host_reads // batches,
        "one sentence, ms": round(1000 * median(seconds(model.translate, [x]) for x in singles)),
        "the test set, s": round(seconds(model.translate, sources), 1),
        "`add` of one pair, ms": round(
            1000 * median(seconds(model.add, [x], [y]) for x, y in pairs[:ADDITIONS])
        ),
    }
    print(json.dumps([found, lines]))


if __name__ == "__main__":
    main(*sys.argv[1:])
