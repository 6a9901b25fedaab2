"""How fit the hot loops are for a GPU, and whether torch.compile pays on them."""

import time

import torch
from common import Task, best_of, header, parser, row, timed
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import ebmt_torch
from ebmt_torch.models.alignment.batch import shape_buckets
from ebmt_torch.ops.ragged import buckets

WAITS_FOR_THE_DEVICE = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Calls(TorchDispatchMode):
    calls = host_reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        self.host_reads += bool(WAITS_FOR_THE_DEVICE & set(function.tags))
        return function(*args, **(kwargs or {}))


class Clock(TorchFunctionMode):
    """The time inside calls of torch. Its own cost counts as time outside them."""

    seconds, calls = 0.0, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        start = time.perf_counter()
        result = function(*args, **(kwargs or {}))
        self.seconds += time.perf_counter() - start
        self.calls += 1
        return result


def clock_cost(calls=200_000):
    """The seconds that the clock itself spends outside each call."""
    tensor = torch.zeros(1)
    with Clock() as clock:
        seconds = timed(lambda: [tensor.add(tensor) is None for _ in range(calls)])[1]
    return (seconds - clock.seconds) / calls


def describe(name, work, batches):
    work()
    with Calls() as counter:
        work()
    with Clock() as clock:
        seconds = timed(work)[1]
    counts = (x // batches for x in (counter.calls, counter.host_reads))
    shares = (1 - clock.seconds / x for x in (seconds, seconds - clock.calls * clock_cost()))
    row(name, batches, *counts, *(f"{share:.0%}" for share in shares))


def try_compiling(name, function, *arguments):
    plain, compiled = best_of(20, function, *arguments)[1], torch.compile(function, dynamic=True)
    waiting = timed(compiled, *arguments)[1]
    row(name, f"{waiting:.0f}", plain / best_of(20, compiled, *arguments)[1])


@torch.no_grad()
def main():
    arguments = parser(__doc__)
    arguments.add_argument("checkpoint", help="a hybrid trained on Tatoeba")
    options = arguments.parse_args()
    model = ebmt_torch.load(options.checkpoint, options.device)
    sources = Task(options.data / "tatoeba-en-zh", options.device).test().sources
    inputs, aligner = (
        model.foundation.encode_sources(sources),
        ebmt_torch.Aligner().to(model.device),
    )
    corpus = model.foundation.examples[
        torch.arange(len(model.foundation.examples), device=model.device)
    ]
    counts = "operator calls a batch", "host reads a batch"
    header("work", "batches", *counts, "time outside torch", "less the clock's own")
    count = len(buckets(inputs.lengths, model.config.batch_tokens, 1))
    describe("decoding, from text to text", lambda: model.translate(sources), count)
    sides = corpus.source, corpus.target
    count = len(shape_buckets(*sides)) * len(aligner.config.schedule())
    describe("EM", lambda: aligner.fit(*sides), count)

    header("compiled step", "compiling, s", "times as fast")
    lm, words = model.components.lm.words, corpus.target.values[:20000]
    try_compiling("hash lookup", lm.ngrams.find, lm.ngrams.keys[words * 7])
    try_compiling("LM step", lm.step, words.roll(1) + 1, words)
    table = torch.rand(2, 10, 256, 9, 9, device=model.device)
    try_compiling(
        "Viterbi step",
        lambda a, b: (a[:, :, None] + b).amax(1) + a,
        table[0, 0, :, 0],
        table[1, 0, 0],
    )


if __name__ == "__main__":
    main()
