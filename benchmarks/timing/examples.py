"""Finding examples, beside rapidfuzz with the same cut-off. Run as a program, this is that peer."""

import re
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist

_QUERIES_PER_CALL = 256


class Rapidfuzz:
    """A word is a character here, and the commonest come first, which is its fastest case."""

    def __init__(self, lines):
        sentences = list(map(self._words, lines))
        counts = Counter(word for words in sentences for word in words)
        ranked = enumerate(counts.most_common(), 1)
        self._letters = {word: chr(number) for number, (word, _) in ranked}
        self._texts = list(map(self._spelled, sentences))

    def _words(self, line):
        return re.findall(r"\w+|\S", line.lower())

    def _spelled(self, words):
        return "".join(self._letters.get(word, chr(0)) for word in words)

    def search(self, lines, count, threshold=0.0):
        queries = [self._spelled(self._words(line)) for line in lines]
        options = {"score_cutoff": threshold or None, "dtype": np.float32}
        rows = []
        for start in range(0, len(queries), _QUERIES_PER_CALL):
            some = queries[start : start + _QUERIES_PER_CALL]
            scores = cdist(some, self._texts, scorer=Levenshtein.normalized_similarity, **options)
            rows += (scores.argmax(1) if count == 1 else _top(scores, count)).tolist()
        return rows


def _top(scores, count):
    import torch  # whose `topk` is quicker than numpy's partition

    return torch.from_numpy(scores).topk(count).indices


def memory(bench):
    from ebmt_torch import ExampleMemory
    from timing.bench import MANY, cold_and_warm, seconds

    law = bench.sources("law-en-fr", "train")
    new_law = bench.sources("law-en-fr", "test")
    tatoeba = bench.sources("tatoeba-en-zh", "train")
    for stored, inputs in (
        (law, {"1 of law": new_law[:1], "300 of law": new_law, "3,003 of news": bench.news()}),
        (law[:-MANY], {"20,000 of law": law[-MANY:]}),
        (tatoeba, {"1,329 of Tatoeba": bench.sources("tatoeba-en-zh", "test")}),
    ):
        ours = ExampleMemory([(line, "-") for line in stored], "en", device="cpu")
        ours.search(["it builds its index"])
        peer = Rapidfuzz(stored)
        for name, lines in inputs.items():
            times = cold_and_warm(partial(ours.search, lines, 10))
            theirs = seconds(partial(peer.search, lines, 10))
            yield f"`ExampleMemory`, top ten, {name}", "rapidfuzz", *times, theirs


def augment(bench):
    from ebmt_torch import neural
    from timing.bench import MANY, cold_and_warm, command, ebmt_cold_and_warm, seconds

    model = bench.model("hybrid")
    law = bench.sources("law-en-fr", "train")
    peer = Rapidfuzz(law)
    inputs = {"300 of law": bench.sources("law-en-fr", "test"), "20,000 stored": law[:MANY]}
    if far := [source for source, _ in bench.europarl()][:MANY]:
        inputs["20,000 of Europarl"] = far
    for name, lines in inputs.items():
        times = cold_and_warm(partial(neural.augment, model, lines))
        theirs = seconds(partial(peer.search, lines, 1, 0.5))
        yield f"`augment`, {name}", "rapidfuzz", *times, theirs
    stored = bench.file("stored.txt", law)
    for name in ("300 of law", "20,000 stored"):
        path = bench.file("augment.txt", inputs[name])
        keys = f"checkpoint={bench.folder / 'hybrid'}", f"input={path}", "pairs=false"
        theirs = seconds(command(sys.executable, __file__, stored, path))
        yield f"`ebmt augment`, {name}", "rapidfuzz", *ebmt_cold_and_warm("augment", *keys), theirs


if __name__ == "__main__":
    stored_lines, input_lines = (Path(x).read_text("utf-8").splitlines() for x in sys.argv[1:])
    print(Rapidfuzz(stored_lines).search(input_lines, 1, 0.5))
