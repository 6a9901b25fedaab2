"""The ten nearest examples of each test sentence, by edit distance over the longer length."""

import re
from collections import Counter

import numpy as np
import torch
from common import EUROPARL, best_of, compare, europarl_pairs
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist

from ebmt_torch import compile_kernels
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.index import SentenceIndex
from ebmt_torch.text.vocabulary import Vocabulary

COUNT, QUERIES_PER_CALL = 10, 256


def full_scan(queries, texts, count):
    """A word is a character here, which is rapidfuzz's fastest case."""
    parts = []
    for start in range(0, len(queries), QUERIES_PER_CALL):
        scores = cdist(
            queries[start : start + QUERIES_PER_CALL],
            texts,
            scorer=Levenshtein.normalized_similarity,
            dtype=np.float32,
            workers=torch.get_num_threads(),
        )
        parts.append(torch.from_numpy(scores).topk(count).values)
    return torch.cat(parts)


def corpora(options):
    """A name, the examples and the inputs."""
    parts = (read_corpus(options.data / "tatoeba-en-zh" / f"{x}.tsv") for x in ("train", "test"))
    yield "Tatoeba", *(part.sources for part in parts)
    if pairs := europarl_pairs(options, 10):
        inputs = read_corpus(options.data / EUROPARL / "test.tsv").sources[:QUERIES_PER_CALL]
        yield "Europarl", [source for source, _ in pairs], inputs


def both_searches(texts, inputs, count, device):
    """Our seconds, rapidfuzz's, and the number of inputs for which both find the same distances."""
    device = choose_device(device)
    sides = [[re.findall(r"\w+|\S", x.lower()) for x in side] for side in (inputs, texts)]
    counts = Counter(word for side in sides for words in side for word in words)
    # rapidfuzz is fastest on the first 256 characters, so those go to the commonest words.
    vocabulary = Vocabulary(word for word, _ in counts.most_common())
    ids = [list(map(vocabulary.encode, side)) for side in sides]
    queries, examples = (Ragged.from_lists(side, device) for side in ids)
    index = SentenceIndex().to(device)
    index.store(examples)
    index.nearest(queries, count, True)
    compile_kernels()  # those that this search has asked for
    found, ours = best_of(2, index.nearest, queries, count, True)
    strings = [["".join(map(chr, row)) for row in side] for side in ids]
    expected, theirs = best_of(2, full_scan, *strings, count)
    table = Ragged.from_owners(found.similarity, found.sentence, len(queries)).padded().cpu()
    table = torch.nn.functional.pad(table, (0, count - table.shape[1]))
    return ours, theirs, int(((table - expected).abs() < 1e-6).all(1).sum())


def run(options):
    for name, texts, inputs in corpora(options):
        ours, theirs, same = both_searches(texts, inputs, COUNT, options.device)
        quality = f"the same distances for {same} of {len(inputs)}"
        compare(
            f"top-10 retrieval, {name}, {len(texts) // 1000}k", "rapidfuzz", ours, theirs, quality
        )
