"""Why a line was translated as it was: examples, edits, word links, collocations and features."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import islice
from typing import TYPE_CHECKING, Any

import torch

from ebmt_torch.models.collocations import CollocationModel
from ebmt_torch.ops.edit import edit_alignment
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.search.retrieval import Neighbours, plain_costs
from ebmt_torch.systems.lines import decode_lines
from ebmt_torch.text.bitext import shared_tokens
from ebmt_torch.text.nbest import Translation
from ebmt_torch.text.sentence import Sentence

if TYPE_CHECKING:
    from ebmt_torch.systems.translator import Translator

Record = dict[str, Any]

_NEAREST, _LEAST_STRENGTH, _SENTENCES_PER_BATCH = 3, 0.05, 128
_MOST_TOKENS = 300  # of a stored translation that is still aligned


def _edits(
    source: Sentence, example: Sentence, partners: Sequence[int], shift: int
) -> Iterator[Record]:
    """What turns the example into the input. Positions count tokens."""
    for at, (new, partner) in enumerate(zip(source.surfaces, partners, strict=False)):
        old, place = (example.surfaces[partner], partner) if partner >= 0 else (None, None)
        if old is None or old.lower() != new.lower():
            kind = "insert" if old is None else "replace"
            yield {"edit": kind, "example": place, "source": at + shift, "old": old, "new": new}
    for at, old in enumerate(example.surfaces):
        if at not in partners:
            yield {"edit": "delete", "example": at, "source": None, "old": old, "new": None}


def _examples(
    model: "Translator",
    inputs: Ragged,
    sentences: Sequence[Sentence],
    used: Sequence[Sequence[int]],
    shifts: Sequence[int],
) -> list[list[Record]]:
    """Each sentence's nearest examples, and any others that it took rules from."""
    nearest = model.examples.nearest(inputs, _NEAREST)
    listed = [(row, example) for row, examples in enumerate(used) for example in examples]
    listed += zip(nearest.sentence.tolist(), nearest.example.tolist(), strict=True)
    results: list[list[Record]] = [[] for _ in sentences]
    if not listed:
        return results
    sentence, example = inputs.values.new_tensor(list(dict.fromkeys(listed))).T
    pairs = model.examples.rank(inputs, Neighbours(sentence, example, example), len(listed))
    ours, theirs = inputs[pairs.sentence], model.examples.source[pairs.example]
    partners = edit_alignment(plain_costs(ours, theirs), ours.lengths, theirs.lengths)
    rows = model.memory.example_rows[pairs.example]
    texts = model.memory.sources.texts(rows), model.memory.targets.texts(rows)
    columns = (x.tolist() for x in (pairs.sentence, pairs.example, pairs.similarity, partners))
    for source, target, row, number, similarity, paired in zip(*texts, *columns, strict=True):
        tokens = model.source_language.tokenize(source)
        results[row].append(
            {
                "source": source,
                "target": target,
                "match": round(similarity, 4),
                "used": number in used[row],
                "span": [shifts[row], shifts[row] + len(sentences[row])],
                "source_tokens": tokens.surfaces,
                "target_tokens": model.target_language.tokenize(target).surfaces,
                "edits": list(_edits(sentences[row], tokens, paired, shifts[row])),
            }
        )
    return results


def _collocations(model: CollocationModel, words: Ragged) -> list[list[Any]]:
    """For each sentence, each word's strongest collocate as (position, position, r)."""
    strength, partner = model(words.padded(), words.lengths).max(2)
    links: list[dict[tuple[int, int], float]] = [{} for _ in range(len(words))]
    strong = strength >= _LEAST_STRENGTH
    columns = strong.nonzero().tolist(), partner[strong].tolist(), strength[strong].tolist()
    for (row, at), other, value in zip(*columns, strict=True):
        links[row][min(at, other), max(at, other)] = round(value, 4)
    return [[(*pair, value) for pair, value in sorted(row.items())] for row in links]


def _describe(
    model: "Translator", parts: Sequence[tuple[Sentence, str, list[int], int]]
) -> Iterator[tuple[Any, ...]]:
    """For each source, translation, used examples and shift: tokens, links and examples."""
    sources, texts, used, shifts = zip(*parts, strict=True)
    targets = list(map(model.target_language.tokenize, texts))
    short = [[each[:_MOST_TOKENS] for each in side] for side in (sources, targets)]
    languages = model.source_language, model.target_language
    words = [language.encode(side) for language, side in zip(languages, short, strict=True)]
    hints = Ragged.from_lists(list(map(shared_tokens, *short)), model.device)
    links = unpacked_lists(model.aligner.align(*model.stems(words[0], words[1]), hints))
    tables = model.source_collocations, model.target_collocations
    collocations = map(_collocations, tables, words)
    examples = _examples(model, words[0], short[0], used, shifts)
    return zip(sources, targets, links, examples, *collocations, strict=True)


@torch.no_grad()
def explain(model: "Translator", lines: Sequence[str], n: int) -> list[Record]:
    decoded = decode_lines(model, lines, n)
    parts = []
    for line in decoded:
        shift = 0
        for sentence, text, used in line.parts:
            parts.append((sentence, text, used, shift))
            shift += len(sentence)
    described = (
        part
        for start in range(0, len(parts), _SENTENCES_PER_BATCH)
        for part in _describe(model, parts[start : start + _SENTENCES_PER_BATCH])
    )
    return [
        _record(source, line.options, islice(described, len(line.parts)), n > 1)
        for source, line in zip(lines, decoded, strict=True)
    ]


def _record(
    line: str, options: Sequence[Translation], parts: Iterator[tuple[Any, ...]], nbest: bool
) -> Record:
    record = {"source": line, **asdict(options[0]), "examples": [], "alignment": []}
    sides = "source", "target"
    record |= {f"{side}_{field}": [] for field in ("tokens", "collocations") for side in sides}
    for source, target, links, examples, *collocations in parts:
        shifts = [len(record[f"{side}_tokens"]) for side in sides]
        record["examples"] += examples
        record["alignment"] += [[i + shifts[0], j + shifts[1]] for i, j in links]
        for side, sentence, pairs, shift in zip(
            sides, (source, target), collocations, shifts, strict=True
        ):
            record[f"{side}_tokens"] += sentence.surfaces
            record[f"{side}_collocations"] += [[i + shift, j + shift, r] for i, j, r in pairs]
    return record | ({"nbest": list(map(asdict, options))} if nbest else {})
