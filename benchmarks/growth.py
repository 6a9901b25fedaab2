"""Each module's time and memory at ten times the input, and how long a model takes to compile."""

import os
import tempfile
import weakref

import torch
from common import best_of, header, parser, row, timed
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ebmt_torch as ebmt
from ebmt_torch.ops.devices import choose_device

WORDS, TAGS = 5000, 9
CORPUS, BATCH, LENGTH = 1000, 64, 16  # sentences, sentences and words, before they grow


class PeakMemory(TorchDispatchMode):
    """The most bytes that the results of operators held at once."""

    def __init__(self):
        super().__init__()
        self.held, self.now, self.peak = weakref.WeakSet(), 0, 0

    def release(self, size):
        self.now -= size

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        given = [x.untyped_storage() for x in tree_leaves(args) if torch.is_tensor(x)]
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if storage not in self.held and not any(storage is x for x in given):
                self.held.add(storage)
                self.now += storage.nbytes()
                weakref.finalize(storage, self.release, storage.nbytes())
        self.peak = max(self.peak, self.now)
        return result


def text(count, length):
    """Ids with Zipf's law."""
    weights = 1 / torch.arange(1.0, WORDS + 1)
    return torch.multinomial(weights, count * length, replacement=True).view(count, length)


def fitted(kind, *sides):
    module = kind()
    module.fit(*sides)
    return module


def with_gradient(function, *arguments):
    return lambda: function(*arguments).sum().backward()


def calls(times, stretch):
    """For `times` as many sentences, each `stretch` times as long. Models keep their size."""
    corpus, ids = text(CORPUS * times, LENGTH * stretch), text(BATCH * times, LENGTH * stretch)
    usual, queries = text(CORPUS, LENGTH), text(BATCH, LENGTH * stretch)
    aligner, crf = fitted(ebmt.Aligner, usual, usual), ebmt.CRF(TAGS)
    lm, index = fitted(ebmt.NgramModel, usual), fitted(ebmt.ExampleIndex, corpus)
    voice = fitted(ebmt.VoiceClassifier, usual, usual[:, 0] % 3)
    scores = torch.randn(*ids.shape, TAGS, requires_grad=True)
    costs = torch.rand(*ids.shape, ids.shape[1], requires_grad=True)

    def lattice():
        return ebmt.Lattice.from_confusion_network(scores)

    yield "`Aligner.fit`", "L³", lambda: fitted(ebmt.Aligner, corpus, corpus)
    yield "`Aligner.posteriors`", "L³", with_gradient(aligner.posteriors, ids, ids)
    yield "`CollocationModel.fit`", "L³", lambda: fitted(ebmt.CollocationModel, corpus)
    yield "`CollocationModel`", "L²", with_gradient(fitted(ebmt.CollocationModel, usual), ids)
    yield "`NgramModel.fit`", "L", lambda: fitted(ebmt.NgramModel, corpus)
    yield "`NgramModel`", "L", lambda: lm(ids)
    yield "`VoiceClassifier`", "L", with_gradient(voice, ids)
    yield "`CRF`", "L", with_gradient(crf, scores, ids % TAGS)
    yield "`CRF.decode`", "L", lambda: crf.decode(scores)
    yield "`edit_distance`", "L²", with_gradient(ebmt.edit_distance, costs)
    yield "`Lattice.log_partition`", "L", with_gradient(lambda: lattice().log_partition())
    yield "`Lattice.kbest`", "L", lambda: lattice().kbest(5)
    yield "`Lattice.rescore`", "L", lambda: lattice().rescore(lm)
    yield "`ExampleIndex.fit`", "L", lambda: fitted(ebmt.ExampleIndex, corpus)
    for method, need in (("edit", "L²"), ("collocations", "L²"), ("bm25", "L"), ("coverage", "L²")):
        yield f"search by `{method}`", need, lambda x=method: index.search(queries, 3, method=x)


def cost(call):
    call()  # the first search by a method builds its tables
    with PeakMemory() as memory:
        call()
    return best_of(2, call)[1], memory.peak


class TaggerWithAligner(torch.nn.Module):
    def __init__(self, corpus):
        super().__init__()
        self.emissions = torch.nn.Embedding(WORDS, TAGS)
        self.crf, self.aligner = ebmt.CRF(TAGS), fitted(ebmt.Aligner, corpus, corpus)

    def forward(self, source, target, mask):
        links = self.aligner.posteriors(source, target, source_mask=mask, target_mask=mask)[0]
        emissions = self.emissions(source) + links @ self.emissions(target)
        return self.crf(emissions, source % TAGS, mask)


def seconds_to_compile():
    """With Inductor and an empty cache: steps of training on three shapes of batch."""
    model = torch.compile(TaggerWithAligner(text(CORPUS, LENGTH)), fullgraph=True)

    def steps():
        for count, length in ((32, 20), (16, 31), (24, 12)):
            ids = text(count, length)
            model(ids, ids.flip(1), ids > 0).backward()

    with tempfile.TemporaryDirectory() as os.environ["TORCHINDUCTOR_CACHE_DIR"]:
        return timed(steps)[1]


def main():
    device = choose_device(parser(__doc__).parse_args().device)
    if device.type != "cpu":
        torch.set_default_device(device)
    torch.manual_seed(0)
    columns = "10 times the sentences: time", "memory", "10 times the length: time", "memory"
    header("call", "work for a sentence", *columns)
    for small, *larger in zip(calls(1, 1), calls(10, 1), calls(1, 10), strict=True):
        (name, need, call), ratios = small, []
        seconds, memory = cost(call)
        for *_, large_call in larger:
            large_seconds, large_memory = cost(large_call)
            ratios += [large_seconds / seconds, large_memory / memory]
        row(name, need, *(f"{ratio:.0f}" if ratio > 3 else f"{ratio:.1f}" for ratio in ratios))
    print(f"\nA model with the CRF and the aligner compiles in {seconds_to_compile():.0f} s.")


if __name__ == "__main__":
    main()
