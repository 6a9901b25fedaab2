"""Describing and ranking whole texts, whoever wrote them: a network of ours, or another system.

A *doubt* is a reason to think that a translation does not say what its source says, such as a lost
number. A tensor of *faults* [C, doubts] counts how often each applies to each of C candidates.

A translator's parts, its *components*, compute features and check for faults, and the `Engine` runs
them. They take the inputs as a `Batch`, and the texts as `Candidates`: word ids, with the number of
the input that each translates. A `Translation` is a text with its features, doubts and score. It is
*stored* if it was taken whole from the translator's own sentence pairs.
"""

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
    """Yields batches of the lines that have words, each with the rows of `lines` that it holds.

    A line is not cut into sentences, as its translation could not be cut to match.
    """
    sentences = engine.foundation.whole_sources(lines)
    rows_with_words = [row for row, sentence in enumerate(sentences) if len(sentence)]
    for members, batch in engine.batches([sentences[row] for row in rows_with_words]):
        rows = [rows_with_words[member] for member in members.tolist()]
        yield rows, batch
        batch.forget()


def as_candidates(
    foundation: Foundation, sentence: Tensor | Sequence[int], texts: Sequence[str]
) -> Candidates:
    """Tokenises texts for the components. `sentence` gives the input that each translates."""
    language = foundation.target_language
    words = language.encode([language.tokenize(text)[:MOST_ALIGNED] for text in texts])
    rows = torch.as_tensor(sentence, dtype=torch.long, device=foundation.device)
    return Candidates(rows, words, lambda: texts)


def described(
    engine: Engine, candidates: Candidates, features: Mapping[str, Tensor], faults: Tensor
) -> list[Translation]:
    """Gives each candidate as a `Translation`, with its features and doubts but a score of 0."""
    columns = {name: column.float().tolist() for name, column in features.items()}
    translations = []
    for row, (text, counts) in enumerate(zip(candidates.texts, faults.tolist(), strict=True)):
        values = {name: column[row] for name, column in columns.items()}
        translations.append(Translation(text, 0.0, values, doubts=engine.named(counts)))
    return translations


def ranked(options: Sequence[Translation], weights: Mapping[str, float]) -> list[Translation]:
    """Scores translations with these weights, and sorts them best first. Ties keep their order.

    Whatever the scores, a stored translation comes first, and one in doubt last.

    >>> short, long = Translation("a", features={"n": 1}), Translation("a b", features={"n": 2})
    >>> [(option.text, option.score) for option in ranked([short, long], {"n": 0.5})]
    [('a b', 1.0), ('a', 0.5)]
    """
    scored = []
    for option in options:
        score = sum(weights.get(name, 0) * value for name, value in option.features.items())
        scored.append(replace(option, score=score))
    return sorted(scored, key=_sort_key)


def _sort_key(option: Translation) -> tuple[bool, bool, float]:
    is_searched = not option.exact_match
    is_in_doubt = bool(option.doubts)
    return (is_searched, is_in_doubt, -round(option.score, _DECIMALS))  # False sorts first


@torch.no_grad()
def doubts_about(
    engine: Engine, sources: Sequence[str], texts: Sequence[str]
) -> list[tuple[str, ...]]:
    """Gives the doubts that the components' checks have about one translation of each source."""
    doubts: list[tuple[str, ...]] = [() for _ in sources]
    for rows, batch in text_batches(engine, sources):
        batch_texts = [texts[row] for row in rows]
        candidates = as_candidates(engine.foundation, range(len(rows)), batch_texts)
        faults = engine.faults(batch, candidates)
        for row, counts in zip(rows, faults.tolist(), strict=True):
            doubts[row] = engine.named(counts)
    return doubts
