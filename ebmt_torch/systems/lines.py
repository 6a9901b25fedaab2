"""From lines of raw text to their translations: exact matches, cutting, and joining."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ebmt_torch.errors import require_at_least
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.systems.engine import Engine
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.sentence import Sentence


@dataclass(frozen=True)
class DecodedLine:
    options: list[Translation]
    # For each sentence of the best option: its source, its text, and the examples that it used.
    parts: list[tuple[Sentence, str, list[int]]]


@torch.no_grad()
def decode_lines(engine: Engine, lines: Sequence[str], n: int) -> list[DecodedLine]:
    require_lines(lines)
    require_at_least(1, nbest=n)
    foundation = engine.foundation
    stored: Sequence[tuple[str, list[int]] | None] = [None] * len(lines)
    if engine.config.exact_match:
        stored = foundation.memory.find([foundation.source_language.clean(line) for line in lines])
    segments = engine.segment(
        ["" if known and n == 1 else line for line, known in zip(lines, stored, strict=True)]
    )
    decoded = iter(_decode(engine, [each for line in segments for each in line], n))
    results = []
    for text, line, known in zip(lines, segments, stored, strict=True):
        pieces = [next(decoded) for _ in line]
        options = _joined(foundation.target_language, [piece.options for piece in pieces], n)
        parts = [piece.parts[0] for piece in pieces]
        if known:
            options.insert(0, Translation(known[0], exact_match=True))
            parts = [(foundation.source_language.tokenize(text), *known)]
        first_of_each = {option.text: option for option in reversed(options)}
        results.append(DecodedLine([o for o in options if first_of_each[o.text] is o][:n], parts))
    return results


def _decode(engine: Engine, sentences: Sequence[Sentence], n: int) -> list[DecodedLine]:
    results = [DecodedLine([], []) for _ in sentences]
    if not sentences:
        return results
    found = engine.decode(engine.batches(sentences), n)
    texts, scores = engine.foundation.write(found, sentences), engine.weights(found.features)
    columns = (x.tolist() for x in (found.sentence, scores, found.features, found.examples))
    for text, row, score, values, used in zip(texts, *columns, strict=True):
        features = dict(zip(engine.weights.names, values, strict=True))
        results[row].options.append(Translation(text, score, features))
        results[row].parts.append((sentences[row], text, used))
    return results


def _joined(language: Language, parts: list[list[Translation]], n: int) -> list[Translation]:
    """The n best ways to put together one translation of each part of a line."""
    joined = parts[0] if parts else [Translation("")]
    for part in parts[1:]:
        pairs = sorted(
            ((a, b) for i, a in enumerate(joined, 1) for b in part[: n // i]),
            key=lambda pair: -pair[0].score - pair[1].score,
        )
        joined = [
            Translation(
                language.join(a.text, b.text),
                a.score + b.score,
                {name: value + b.features[name] for name, value in a.features.items()},
            )
            for a, b in pairs[:n]
        ]
    return joined
