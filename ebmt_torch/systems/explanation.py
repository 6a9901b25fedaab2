"""Why a line was translated as it was: examples, edits, word links, collocations and features."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ebmt_torch.components.batch import Candidates
from ebmt_torch.components.component import Component, Record
from ebmt_torch.components.foundation import MOST_ALIGNED, Foundation
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.edit import edit_alignment, plain_costs
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import Ragged, positions
from ebmt_torch.retrieval.index import Neighbours
from ebmt_torch.systems.engine import Engine
from ebmt_torch.systems.lines import decode_lines
from ebmt_torch.text.sentence import Sentence

_NEAREST = 3  # the examples that are always shown
_SENTENCES_PER_BATCH = 128  # that are aligned and compared at once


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
    foundation: Foundation,
    inputs: Ragged,
    sentences: Sequence[Sentence],
    used: Sequence[Sequence[int]],
    shifts: Sequence[int],
) -> list[list[Record]]:
    """Each sentence's nearest examples, and any others that it took rules from."""
    nearest = foundation.examples.nearest(inputs, _NEAREST)
    listed = [(row, example) for row, examples in enumerate(used) for example in examples]
    listed += zip(nearest.sentence.tolist(), nearest.example.tolist(), strict=True)
    results: list[list[Record]] = [[] for _ in sentences]
    if not listed:
        return results
    sentence, example = inputs.values.new_tensor(list(dict.fromkeys(listed))).T
    pairs = foundation.examples.rank(inputs, Neighbours(sentence, example, example), len(listed))
    ours = inputs[pairs.sentence]
    theirs = foundation.examples.source[pairs.example]
    partners = edit_alignment(plain_costs(ours, theirs), ours.lengths, theirs.lengths)
    rows = foundation.memory.rows_of(pairs.example)
    texts = foundation.memory.sources.texts(rows), foundation.memory.targets.texts(rows)
    columns = (x.tolist() for x in (pairs.sentence, pairs.example, pairs.similarity, partners))
    for source, target, row, number, similarity, paired in zip(*texts, *columns, strict=True):
        tokens = foundation.source_language.tokenize(source)
        results[row].append(
            {
                "source": source,
                "target": target,
                "match": round(similarity, 4),
                "used": number in used[row],
                "span": [shifts[row], shifts[row] + len(sentences[row])],
                "source_tokens": tokens.surfaces,
                "target_tokens": foundation.target_language.tokenize(target).surfaces,
                "edits": list(_edits(sentences[row], tokens, paired, shifts[row])),
            }
        )
    return results


@dataclass(frozen=True)
class _Explained:
    """One sentence of a line."""

    source: Sentence
    target: Sentence
    links: list[tuple[int, int]]
    examples: list[Record]
    notes: dict[Component, Any]


def _explained(
    engine: Engine, parts: Sequence[tuple[Sentence, str, list[int], int]]
) -> list[_Explained]:
    """A part is a source, its translation, the examples used, and the tokens before it."""
    foundation = engine.foundation
    (sources, texts, used, shifts) = zip(*parts, strict=True)
    targets = list(map(foundation.target_language.tokenize, texts))
    short = [[each[:MOST_ALIGNED] for each in side] for side in (sources, targets)]
    batch = engine.batch(short[0])
    words = foundation.target_language.encode(short[1])
    links = foundation.links(*short)
    examples = _examples(foundation, batch.ids, short[0], used, shifts)
    chosen = Candidates(positions(len(batch), words.values), words, lambda: texts)
    notes: list[dict[Component, Any]] = [{} for _ in parts]
    for component in engine.components.values():
        if (said := component.explain(batch, chosen)) is not None:
            if len(said) != len(batch):
                raise EbmtError(
                    f"`explain` of {component.name!r} must give a note for each sentence"
                )
            for own, note in zip(notes, said, strict=True):
                own[component] = tree_map_only(Tensor, Tensor.tolist, note)
    return list(map(_Explained, sources, targets, links, examples, notes))


def _record(
    line: str, options: Sequence[Translation], parts: Iterable[_Explained], nbest: bool
) -> Record:
    record = {"source": line, **asdict(options[0]), "examples": [], "alignment": [], "notes": {}}
    sides = "source", "target"
    record |= {f"{side}_{field}": [] for field in ("tokens", "collocations") for side in sides}
    for part in parts:
        shifts = [len(record[f"{side}_tokens"]) for side in sides]
        record["examples"] += part.examples
        record["alignment"] += [[i + shifts[0], j + shifts[1]] for i, j in part.links]
        for component, note in part.notes.items():
            component.describe(record, note)
        record["source_tokens"] += part.source.surfaces
        record["target_tokens"] += part.target.surfaces
    return record | ({"nbest": list(map(asdict, options))} if nbest else {})


@torch.no_grad()
def explain(engine: Engine, lines: Sequence[str], n: int) -> list[Record]:
    decoded = decode_lines(engine, lines, n)
    parts = []
    for line in decoded:
        shift = 0
        for sentence, text, used in line.parts:
            parts.append((sentence, text, used, shift))
            shift += len(sentence)
    records: list[_Explained] = []
    with engine.filling():
        size = _SENTENCES_PER_BATCH * growth(engine.foundation.device)
        for start in range(0, len(parts), size):
            records += _explained(engine, parts[start : start + size])
    explained = iter(records)
    return [
        _record(source, line.options, islice(explained, len(line.parts)), n > 1)
        for source, line in zip(lines, decoded, strict=True)
    ]
