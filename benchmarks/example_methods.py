"""The ways to choose examples: BM25 against bm25s, and how much of a reference each one shows."""

import logging
import re
from itertools import pairwise

import bm25s
import torch
from common import best_of, header, parser, row, timed

from ebmt_torch import ExampleIndex, ExampleMemory
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.retrieval.example_index import METHODS

CORPORA = ("tatoeba-en-zh", "law-en-fr")
SHOWN = 3  # examples
RANKED = 10
QUERIES = 1000


def padded(rows):
    ids = torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, rows)), True, -1).long()
    return ids, ids >= 0


def against_bm25s(name, stored, inputs):
    """Both get the same ids. Two examples whose scores agree to four places may change places."""
    vocabulary = {}
    texts, queries = (
        [[vocabulary.setdefault(x, len(vocabulary)) for x in words] for words in side if words]
        for side in ([re.findall(r"\w+|\S", x.lower()) for x in own] for own in (stored, inputs))
    )
    stored_ids, stored_mask = padded(texts)
    ids, mask = padded(queries)

    def our_index():
        index = ExampleIndex()
        index.fit(stored_ids, mask=stored_mask)
        index.search(ids[:1], mask=mask[:1], method="bm25")  # this builds BM25's own tables
        return index

    def their_index(backend):
        peer = bm25s.BM25(backend=backend)
        peer.index((texts, dict(vocabulary)), show_progress=False)
        return peer

    index, our_indexing = best_of(2, our_index)
    (scores, rows), ours = best_of(7, index.search, ids, RANKED, mask, "bm25")
    for backend in ("numpy", "numba"):
        peer, their_indexing = best_of(2, their_index, backend)
        found, theirs = best_of(
            7, lambda x=peer: x.retrieve(queries, k=RANKED, show_progress=False)
        )
        best = torch.as_tensor(found.scores)
        same = 0
        for number, query in enumerate(queries):
            all_scores = torch.as_tensor(peer.get_scores(query))
            of_our_rows = all_scores[rows[number]] * (rows[number] >= 0)
            gaps = torch.stack([of_our_rows, scores[number]]) - best[number]
            same += bool(gaps.abs().max() < 5e-4)
        times = theirs / ours, their_indexing / our_indexing
        row(f"`{name}`", backend, f"{same} of {len(queries)}", *(f"{x:.1f}" for x in times))


def tokens(text):
    """Words, or single Chinese characters."""
    return re.findall(r"[\u4e00-\u9fff]|[^\W\u4e00-\u9fff]+", text.lower())


def bigrams(words):
    return set(pairwise(words))


def share_shown(references, shown):
    """In percent. `shown` has each input's examples, as lists of tokens."""
    hits = total = 0
    for reference, examples in zip(references, shown, strict=True):
        wanted = bigrams(tokens(reference))
        hits += len(wanted & set().union(*map(bigrams, examples)))
        total += len(wanted)
    return 100 * hits / total


def within_budget(examples, budget):
    """The first so many tokens of the examples."""
    kept = []
    for example in examples:
        kept.append(example[:budget])
        budget -= len(kept[-1])
    return kept


def shown_by_methods(name, train, test):
    """At equal tokens, each input's examples are cut to the length of its three by BM25."""
    pairs = dict(zip(train.sources, train.targets, strict=True))
    memory = ExampleMemory(list(pairs.items()), src="en", device="cpu")
    ranked, speeds = {}, {}
    for method in METHODS:
        found = memory.search(test.sources, RANKED, method=method)
        ranked[method] = [[tokens(match.target) for match in matches] for matches in found]
        speeds[method] = len(test) / timed(memory.search, test.sources, SHOWN, 0, method)[1]
    budgets = [sum(map(len, examples[:SHOWN])) for examples in ranked["bm25"]]
    of_bm25 = share_shown(test.targets, [examples[:SHOWN] for examples in ranked["bm25"]])
    for method, found in ranked.items():
        shown = [examples[:SHOWN] for examples in found]
        share = share_shown(test.targets, shown)
        length = sum(len(example) for examples in shown for example in examples) / len(test)
        equal = share_shown(test.targets, map(within_budget, found, budgets))
        cells = f"{share:.1f}%", share / of_bm25, f"{length:.0f}", equal / of_bm25
        row(f"`{name}`", f"`{method}`", *cells, f"{speeds[method]:,.0f}")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--part", default="test", choices=["dev", "test"])
    options = arguments.parse_args()
    logging.getLogger("bm25s").setLevel(logging.WARNING)
    corpora = {
        name: [read_corpus(options.data / name / f"{x}.tsv") for x in ("train", options.part)]
        for name in CORPORA
    }
    header("corpus", "bm25s with", "the same ten", "search, times as fast", "indexing")
    for name, (train, test) in corpora.items():
        against_bm25s(name, train.sources, test.sources[:QUERIES])
    columns = "bigrams shown", "times BM25's", "tokens", "at equal tokens", "sentences a second"
    header("corpus", "method", *columns)
    for name, (train, test) in corpora.items():
        shown_by_methods(name, train, test)


if __name__ == "__main__":
    main()
