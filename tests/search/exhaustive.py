"""Search by listing every derivation: the twin of the decoder."""

from functools import cache
from itertools import product

import torch

from ebmt_torch.search.intersect import SearchConfig
from ebmt_torch.text.vocabulary import NONTERMINAL
from tests.toy import ragged

NO_PRUNING = SearchConfig(pop_limit=10**6, beam=10**6, threshold=torch.inf, exact_kbest=True)


def derivations(forest, label_scores):
    """For each sentence, the output and score of every derivation."""
    graph, outputs = forest.graph, forest.labels.outputs.tolist()
    edges = list(
        zip(graph.head.tolist(), graph.tails.T.tolist(), forest.label.tolist(), strict=True)
    )

    @cache
    def below(node):
        results = []
        for _, tails, label in (edge for edge in edges if edge[0] == node):
            for children in product(*(below(tail) for tail in tails if tail >= 0)):
                fillers = (words for words, _ in children)
                words = [
                    w for x in outputs[label] for w in (next(fillers) if x == NONTERMINAL else [x])
                ]
                results.append((tuple(words), label_scores[label] + sum(s for _, s in children)))
        return results

    return [below(root) for root in graph.roots.tolist()]


def best_strings(forest, weights, lms):
    """For each sentence, every distinct output with its best total score, best first."""
    named, lists = weights.as_dict(), []
    for found in derivations(forest, weights(forest.labels.features, forest.labels.names).tolist()):
        best = {words[1:-1]: score for words, score in sorted(found, key=lambda item: item[1])}
        totals = [score + named["words"] * len(words) for words, score in best.items()]
        rows = ragged([[w & 0xFFFFFFFF for w in words] for words in best], forest.label.device)
        for name, lm in lms.items():
            scores = lm.model(rows if lm.spellings is None else rows.substitute(lm.spellings))
            totals = [a + named[name] * b for a, b in zip(totals, scores.tolist(), strict=True)]
        lists.append(sorted(zip(best, totals, strict=True), key=lambda item: -item[1]))
    return lists
