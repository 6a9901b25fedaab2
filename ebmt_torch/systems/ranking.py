"""Describing and ranking whole texts, whoever wrote them: a network of ours, or another system."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.foundation import MOST_ALIGNED, Foundation
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.systems.engine import Engine

_DECIMALS = 3  # rounding errors vary with the batch, so closer scores count as a tie


def text_batches(engine: Engine, lines: Sequence[str]) -> Iterator[tuple[list[int], Batch]]:
    """The lines that have words, each as one sentence. Each batch comes with its rows."""
    sentences = engine.foundation.whole_sources(lines)
    filled = [row for row, sentence in enumerate(sentences) if len(sentence)]
    for rows, batch in engine.batches([sentences[row] for row in filled]):
        yield [filled[at] for at in rows.tolist()], batch
        batch.forget()


def as_candidates(
    foundation: Foundation, sentence: Tensor | Sequence[int], texts: Sequence[str]
) -> Candidates:
    """`sentence` says which input of a batch each text translates."""
    language = foundation.target_language
    words = language.encode([language.tokenize(text)[:MOST_ALIGNED] for text in texts])
    rows = torch.as_tensor(sentence, dtype=torch.long, device=foundation.device)
    return Candidates(rows, words, lambda: texts)


def described(
    engine: Engine, candidates: Candidates, features: Mapping[str, Tensor], faults: Tensor
) -> list[Translation]:
    """Each candidate with its features [C], and the doubts of its faults. None has a score yet."""
    rows = zip(*(column.float().tolist() for column in features.values()), strict=True)
    return [
        Translation(
            text, 0.0, dict(zip(features, values, strict=True)), False, engine.named(counts)
        )
        for text, values, counts in zip(candidates.texts, rows, faults.tolist(), strict=True)
    ]


def ranked(options: Sequence[Translation], weights: Mapping[str, float]) -> list[Translation]:
    """By their new scores, but a stored one first and one in doubt last. Ties keep their order."""
    scored = []
    for option in options:
        score = sum(weights.get(name, 0) * value for name, value in option.features.items())
        scored.append(replace(option, score=score))
    return sorted(
        scored, key=lambda x: (not x.exact_match, bool(x.doubts), -round(x.score, _DECIMALS))
    )


@torch.no_grad()
def doubts_about(
    engine: Engine, sources: Sequence[str], texts: Sequence[str]
) -> list[tuple[str, ...]]:
    """What the components' checks say of one translation of each source."""
    doubts: list[tuple[str, ...]] = [()] * len(sources)
    for rows, batch in text_batches(engine, sources):
        candidates = as_candidates(engine.foundation, range(len(rows)), [texts[x] for x in rows])
        for row, counts in zip(rows, engine.faults(batch, candidates).tolist(), strict=True):
            doubts[row] = engine.named(counts)
    return doubts
