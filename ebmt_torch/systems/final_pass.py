"""The third pass: a component proposes texts of its own, and all features rank them with ours."""

from collections.abc import Sequence
from itertools import chain
from typing import cast

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates, Lists
from ebmt_torch.components.foundation import MOST_ALIGNED
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.devices import in_halves
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import take
from ebmt_torch.search.decoder import LENGTH
from ebmt_torch.systems.engine import Engine, fewest_faults
from ebmt_torch.text.sentence import Sentence

_SHARE_OF_BATCH = 2  # a network's beams take more room than our search


def final_batches(engine: Engine, sentences: Sequence[Sentence]) -> list[tuple[Tensor, Batch]]:
    return engine.batches(sentences, _SHARE_OF_BATCH)


def _ranked(
    engine: Engine, batch: Batch, lists: Lists, shows_terms: bool
) -> list[list[Translation]]:
    weights, language = cast(LogLinear, engine.final_weights), engine.foundation.target_language
    proposer = next(x for x in engine.components.values() if x.final_weights)
    found = proposer.propose(batch, lists, shows_terms)
    words = language.encode([language.tokenize(text)[:MOST_ALIGNED] for text in found.texts])
    candidates = Candidates(found.sentence, words, lambda: found.texts)
    candidates.is_vouched = found.is_vouched
    ours, faults = engine.text_features(batch, candidates), engine.faults(batch, candidates)
    features = found.features | {LENGTH: words.lengths} | ours
    features = {name: x * found.trust for name, x in features.items() if name in weights.names}
    features |= {name: x * (1 - found.trust) for name, x in found.fallback.items()}
    table = torch.stack(list(features.values()), 1)
    scores = weights(table, list(features))
    results: list[list[Translation]] = [[] for _ in lists]
    kept = fewest_faults(faults, found.sentence, len(lists))
    columns = (take(x, kept).tolist() for x in (found.sentence, scores, table, faults))
    for at, row, score, values, counts in zip(kept.tolist(), *columns, strict=True):
        named = dict(zip(features, values, strict=True))
        results[row].append(Translation(found.texts[at], score, named, doubts=engine.named(counts)))
    return [sorted(x, key=lambda x: (-round(x.score, 3), x.text)) for x in results]


def final_lists(
    engine: Engine, sentences: Sequence[Sentence], lists: Lists, shows_terms: bool = False
) -> Lists:
    def rank(part: tuple[Tensor, Batch]) -> list[tuple[int, list[Translation]]]:
        rows, batch = part[0].tolist(), part[1]

        def of_rows(own: slice) -> list[list[Translation]]:
            given = [lists[row] for row in rows[own]]
            return _ranked(engine, engine.part_of(batch, own), given, shows_terms)

        return list(zip(rows, chain(*in_halves(of_rows, 0, len(rows))), strict=True))

    batches, device = final_batches(engine, sentences), engine.foundation.device
    parts = spread_map(rank, batches, device, "Running the network", False)
    found = dict(chain.from_iterable(parts))
    return [found[row] for row in range(len(sentences))]
