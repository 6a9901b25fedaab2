"""The ten nearest examples of each test sentence, by edit distance over the longer length."""

import re

import numpy as np
import torch
from common import EUROPARL, best_of, compare, europarl_pairs
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist

from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.index import SentenceIndex
from ebmt_torch.text.vocabulary import Vocabulary

COUNT, QUERIES_PER_CALL = 10, 256


def full_scan(queries, texts):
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
        parts.append(torch.from_numpy(scores).topk(COUNT).values)
    return torch.cat(parts)


def corpora(options):
    """A name, the examples and the inputs."""
    parts = (read_corpus(options.data / "tatoeba-en-zh" / f"{x}.tsv") for x in ("train", "test"))
    yield "Tatoeba", *(part.sources for part in parts)
    if pairs := europarl_pairs(options, 10):
        inputs = read_corpus(options.data / EUROPARL / "test.tsv").sources[:QUERIES_PER_CALL]
        yield "Europarl", [source for source, _ in pairs], inputs


def run(options):
    device = choose_device(options.device)
    for name, *sides in corpora(options):
        train, test = ([re.findall(r"\w+|\S", x.lower()) for x in side] for side in sides)
        vocabulary = Vocabulary(word for words in (*train, *test) for word in words)
        ids = [list(map(vocabulary.encode, side)) for side in (test, train)]
        queries, texts = (Ragged.from_lists(side, device) for side in ids)
        index = SentenceIndex().to(device)
        index.store(texts)
        found, ours = best_of(2, index.nearest, queries, COUNT)
        strings = [["".join(map(chr, row)) for row in side] for side in ids]
        expected, theirs = best_of(2, full_scan, *strings)
        table = Ragged.from_owners(found.similarity, found.sentence, len(queries)).padded().cpu()
        same = int(((table - expected).abs() < 1e-6).all(1).sum())
        quality = f"the same distances for {same} of {len(queries)}"
        compare(
            f"top-10 retrieval, {name}, {len(texts) // 1000}k", "rapidfuzz", ours, theirs, quality
        )
