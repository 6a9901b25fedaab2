"""From lines of raw text to their translations: exact matches, cutting, and joining."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.text.language import Language
from ebmt_torch.text.limits import MAX_LINE, require_within
from ebmt_torch.text.markup import repair_markup
from ebmt_torch.text.nbest import Translation
from ebmt_torch.text.sentence import Sentence

if TYPE_CHECKING:
    from ebmt_torch.systems.translator import Translator


@dataclass(frozen=True)
class DecodedLine:
    options: list[Translation]
    # For each sentence of the best option: its source, its text, and the examples that it used.
    parts: list[tuple[Sentence, str, list[int]]]


def require_lines(lines: Sequence[str]) -> None:
    if isinstance(lines, str):
        raise EbmtError("pass a list of lines, not one string")
    if not hasattr(lines, "__len__") or not all(isinstance(line, str) for line in lines):
        raise EbmtError("pass a list of strings")
    for number, line in enumerate(lines, 1) if max(map(len, lines), default=0) > MAX_LINE else ():
        require_within(len(line), MAX_LINE, "characters", f"line {number}")


@torch.no_grad()
def decode_lines(model: "Translator", lines: Sequence[str], n: int) -> list[DecodedLine]:
    require_lines(lines)
    require_at_least(1, nbest=n)
    stored: Sequence[tuple[str, list[int]] | None] = [None] * len(lines)
    if model.config.exact_match:
        stored = model.memory.find([model.source_language.clean(line) for line in lines])
    segments = model.segment(
        ["" if known and n == 1 else line for line, known in zip(lines, stored, strict=True)]
    )
    decoded = iter(_decode(model, [each for line in segments for each in line], n))
    results = []
    for text, line, known in zip(lines, segments, stored, strict=True):
        pieces = [next(decoded) for _ in line]
        options = _joined(model.target_language, [piece.options for piece in pieces], n)
        parts = [piece.parts[0] for piece in pieces]
        if known:
            options.insert(0, Translation(known[0], exact_match=True))
            parts = [(model.source_language.tokenize(text), *known)]
        first_of_each = {option.text: option for option in reversed(options)}
        results.append(DecodedLine([o for o in options if first_of_each[o.text] is o][:n], parts))
    return results


def _decode(model: "Translator", sentences: Sequence[Sentence], n: int) -> list[DecodedLine]:
    results = [DecodedLine([], []) for _ in sentences]
    if not sentences:
        return results
    found = model(sentences, n)
    place, word = map(found.outputs.with_values, unpack(found.outputs.values))
    scores = model.weights(found.features)
    columns = found.sentence, word, place, scores, found.features, found.examples
    for row, ids, places, score, values, used in zip(*(x.tolist() for x in columns), strict=True):
        source = model.as_copied(sentences[row])
        if not ids:  # everything was dropped; the source says more than an empty line
            ids, places = [0] * len(source), range(1, len(source) + 1)
        output = repair_markup(ids, [at - 1 for at in places], source)
        text = model.target_language.detokenize(*output, source)
        features = dict(zip(model.weights.names, values, strict=True))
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
