"""The modules on a user's tensors, and the commands that have no peer but torch's import."""

import sys
from functools import partial

import bm25s
import kenlm
import torch
import torchcrf

from ebmt_torch import CRF, ExampleIndex, NgramModel, Ragged
from ebmt_torch.io.formats.arpa import write_arpa
from ebmt_torch.text.vocabulary import Vocabulary
from timing.bench import EBMT, MANY, cold_and_warm, command, ebmt_cold_and_warm, seconds


def _viterbi():
    ours = CRF(9)
    peer = torchcrf.CRF(9, batch_first=True)
    for count in (1, 300, MANY):
        emissions = torch.randn(count, 40, 9)
        mask = torch.arange(40) < torch.randint(10, 41, (count, 1))
        with torch.no_grad():
            times = cold_and_warm(partial(ours.decode, emissions, mask))
            theirs = seconds(partial(peer.decode, emissions, mask))
        yield f"`CRF.decode`, {count:,}", "pytorch-crf", *times, theirs


def modules(bench):
    """Our side starts from ids, and the peers from what they take."""
    yield from _viterbi()
    law = [line.lower().split() for line in bench.sources("law-en-fr", "train")]
    stored = law[:-MANY]
    vocabulary = Vocabulary(word for words in stored for word in words)
    ids = Ragged.from_lists(list(map(vocabulary.encode, stored)))
    lm = NgramModel()
    lm.fit(ids, 5, len(vocabulary))
    write_arpa(lm.to_arpa(vocabulary.words), bench.folder / "lm.arpa")
    ken = kenlm.Model(str(bench.folder / "lm.arpa"))
    index = ExampleIndex()
    index.fit(ids)
    index.search(ids[torch.arange(1)], 1, method="bm25")  # it builds its index
    bm25 = bm25s.BM25()
    bm25.index(stored, show_progress=False)
    for count in (1, 300, MANY):
        sentences = law[-count:]
        inputs = Ragged.from_lists(list(map(vocabulary.encode, sentences)))
        texts = [" ".join(words) for words in sentences]
        with torch.no_grad():
            times = cold_and_warm(partial(lm, inputs))
        theirs = seconds(lambda texts=texts: list(map(ken.score, texts)))
        yield f"`NgramModel`, {count:,}", "KenLM", *times, theirs
        times = cold_and_warm(partial(index.search, inputs, 10, method="bm25"))
        theirs = seconds(partial(bm25.retrieve, sentences, k=10, show_progress=False))
        yield f"`ExampleIndex`, BM25, {count:,}", "bm25s", *times, theirs


def commands(bench):
    floor = seconds(command(sys.executable, "-c", "import torch"))
    for name, words in (
        ("`ebmt --help`", ["--help"]),
        ("a misspelt key", ["train", "data.trian=x"]),
        ("a key in the wrong place", ["train", "model.beam=5"]),
    ):
        time = seconds(command(*EBMT, *words, may_fail=True))
        yield name, "`import torch`", time, time, floor

    bench.model("hybrid")
    checkpoint = f"checkpoint={bench.folder / 'hybrid'}"
    law = bench.sources("law-en-fr", "test")
    for verb, keys, lines in (
        ("translate", [checkpoint], law[:1]),
        ("prompts", [checkpoint], law),
        ("collocates", ["top=10"], law),
        ("predict", ["model=voice"], bench.sources("mixed-ja-zh", "test")[:300]),
        ("predict", ["model=clauses"], bench.sources("tatoeba-zh-en", "test")[:300]),
    ):
        times = ebmt_cold_and_warm(verb, *keys, f"input={bench.file('lines.txt', lines)}")
        shown = " ".join([verb, *(key for key in keys if key.startswith("model="))])
        yield f"`ebmt {shown}`, {len(lines)}", "`import torch`", *times, floor
