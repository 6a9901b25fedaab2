"""Why a line was translated as it was: examples, edits, word links, collocations and features.

The lines are translated first. Each sentence is then aligned with its translation and compared with
its nearest examples, and the components add their notes. The sentences of a line are gathered in
one *record*, a dict of JSON data whose positions count the tokens of the whole line.

An *example* is a stored sentence pair, and the `Foundation` holds these, the tokenisers and the
word aligner. An example's *match* is 1 minus its source's edit distance from the input, over the
longer length. So for the input "I like coffee", the example "I like tea" has a match of 2/3, and
one edit:

    {"edit": "replace", "example": 2, "source": 2, "old": "tea", "new": "coffee"}

The `Engine` runs the *components*, which are the translator's parts. A *link* (i, j) joins source
token i to target token j. A `Sentence`'s `surfaces` are its tokens as they are written, a `Ragged`
has a row of word ids for each sentence, and `Neighbours` lists pairs of an input and an example.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component, Record
from ebmt_torch.components.foundation import MOST_ALIGNED, Foundation
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.edit import edit_alignment, plain_costs
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import Ragged, positions
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.systems.engine import Engine
from ebmt_torch.systems.lines import decode_lines
from ebmt_torch.text.sentence import Sentence

_NEAREST = 3  # the examples that are always shown
_SENTENCES_PER_BATCH = 128  # that are aligned and compared at once


@dataclass(frozen=True)
class _Translated:
    """One sentence of a line, with its best translation."""

    source: Sentence
    text: str
    used_examples: list[int]  # those that the translation took rules from
    offset: int  # the source tokens of the line that come before this sentence


@dataclass(frozen=True)
class _Explained:
    """One sentence of a line, with all that is said about its translation."""

    source: Sentence
    target: Sentence
    links: list[tuple[int, int]]
    examples: list[Record]
    notes: dict[Component, Any]


def _edit(
    kind: str, *, example: int | None, source: int | None, old: str | None, new: str | None
) -> Record:
    """Describes one edit by its positions in the example and the source, and by its two words."""
    return {"edit": kind, "example": example, "source": source, "old": old, "new": new}


def _edits(
    source: Sentence, example: Sentence, partners: Sequence[int], offset: int
) -> Iterator[Record]:
    """Yields the edits that turn the example into the source.

    `partners` has the example's position for each token of the source, or -1. It may be padded.
    """
    for position, (new, partner) in enumerate(zip(source.surfaces, partners, strict=False)):
        if partner < 0:
            yield _edit("insert", example=None, source=offset + position, old=None, new=new)
            continue
        old = example.surfaces[partner]
        if old.lower() != new.lower():
            yield _edit("replace", example=partner, source=offset + position, old=old, new=new)
    for position, old in enumerate(example.surfaces):
        if position not in partners:
            yield _edit("delete", example=position, source=None, old=old, new=None)


def _shown_examples(
    foundation: Foundation, inputs: Ragged, translated: Sequence[_Translated]
) -> Neighbours | None:
    """Pairs each input with its nearest examples, and with any others that it took rules from."""
    nearest = foundation.examples.nearest(inputs, _NEAREST)
    listed = []
    for row, sentence in enumerate(translated):
        listed += [(row, example) for example in sentence.used_examples]
    listed += zip(nearest.sentence.tolist(), nearest.example.tolist(), strict=True)
    if not listed:
        return None
    distinct = list(dict.fromkeys(listed))
    rows, examples = inputs.values.new_tensor(distinct).T
    # The third argument is a dummy for the matches, which `rank` computes and sorts by.
    unscored = Neighbours(rows, examples, examples)
    return foundation.examples.rank(inputs, unscored, len(listed))


def _example_records(
    foundation: Foundation, batch: Batch, translated: Sequence[_Translated]
) -> list[list[Record]]:
    """Describes the examples of each sentence, best match first."""
    records: list[list[Record]] = [[] for _ in translated]
    pairs = _shown_examples(foundation, batch.ids, translated)
    if pairs is None:
        return records
    input_words = batch.ids[pairs.sentence]
    example_words = foundation.examples.source[pairs.example]
    partners = edit_alignment(
        plain_costs(input_words, example_words), input_words.lengths, example_words.lengths
    ).tolist()

    memory_rows = foundation.memory.rows_of(pairs.example)
    example_sources = foundation.memory.sources.texts(memory_rows)
    example_targets = foundation.memory.targets.texts(memory_rows)
    examples = pairs.example.tolist()
    matches = pairs.similarity.tolist()
    for pair, row in enumerate(pairs.sentence.tolist()):
        sentence = batch.sentences[row]
        offset = translated[row].offset
        example_source = foundation.source_language.tokenize(example_sources[pair])
        example_target = foundation.target_language.tokenize(example_targets[pair])
        record = {
            "source": example_sources[pair],
            "target": example_targets[pair],
            "match": round(matches[pair], 4),
            "used": examples[pair] in translated[row].used_examples,
            "span": [offset, offset + len(sentence)],
            "source_tokens": example_source.surfaces,
            "target_tokens": example_target.surfaces,
            "edits": list(_edits(sentence, example_source, partners[pair], offset)),
        }
        records[row].append(record)
    return records


def _notes(engine: Engine, batch: Batch, chosen: Candidates) -> list[dict[Component, Any]]:
    """Gives what each component says about each sentence's translation, with tensors as lists."""
    notes: list[dict[Component, Any]] = [{} for _ in batch.sentences]
    for component in engine.components.values():
        component_notes = component.explain(batch, chosen)
        if component_notes is None:
            continue
        if len(component_notes) != len(batch):
            raise EbmtError(f"`explain` of {component.name!r} must give a note for each sentence")
        for row, note in enumerate(component_notes):
            notes[row][component] = tree_map_only(Tensor, Tensor.tolist, note)
    return notes


def _explain_batch(engine: Engine, translated: Sequence[_Translated]) -> list[_Explained]:
    foundation = engine.foundation
    sources = [sentence.source for sentence in translated]
    texts = [sentence.text for sentence in translated]
    targets = [foundation.target_language.tokenize(text) for text in texts]
    short_sources = [source[:MOST_ALIGNED] for source in sources]
    short_targets = [target[:MOST_ALIGNED] for target in targets]

    batch = engine.batch(short_sources)
    words = foundation.target_language.encode(short_targets)
    links = foundation.links(short_sources, short_targets)
    examples = _example_records(foundation, batch, translated)
    chosen = Candidates(positions(len(batch), words.values), words, lambda: texts)
    notes = _notes(engine, batch, chosen)
    return [
        _Explained(sources[row], targets[row], links[row], examples[row], notes[row])
        for row in range(len(translated))
    ]


def _line_record(line: str, best: Translation, sentences: Iterable[_Explained]) -> Record:
    """Gathers the sentences of a line in one record."""
    record: Record = {
        "source": line,
        **asdict(best),
        "examples": [],
        "alignment": [],
        "notes": {},
        "source_tokens": [],
        "target_tokens": [],
        "source_collocations": [],
        "target_collocations": [],
    }
    for sentence in sentences:
        source_offset = len(record["source_tokens"])
        target_offset = len(record["target_tokens"])
        record["examples"] += sentence.examples
        record["alignment"] += [[source_offset + i, target_offset + j] for i, j in sentence.links]
        # The tokens are added last, so that a component can count those before this sentence.
        for component, note in sentence.notes.items():
            component.describe(record, note)
        record["source_tokens"] += sentence.source.surfaces
        record["target_tokens"] += sentence.target.surfaces
    return record


@torch.no_grad()
def explain(engine: Engine, lines: Sequence[str], n: int) -> list[Record]:
    """Translates the lines, and gives a record for each. With n > 1 it has the n-best list too."""
    decoded_lines = decode_lines(engine, lines, n)
    translated = []
    for decoded in decoded_lines:
        offset = 0
        for source, text, used_examples in decoded.parts:
            translated.append(_Translated(source, text, used_examples, offset))
            offset += len(source)

    explained: list[_Explained] = []
    with engine.sized_for_gpu():
        size = _SENTENCES_PER_BATCH * gpu_batch_factor(engine.foundation.device)
        for start in range(0, len(translated), size):
            explained += _explain_batch(engine, translated[start : start + size])

    records = []
    remaining = iter(explained)
    for line, decoded in zip(lines, decoded_lines, strict=True):
        sentences = islice(remaining, len(decoded.parts))
        record = _line_record(line, decoded.options[0], sentences)
        if n > 1:
            record["nbest"] = [asdict(option) for option in decoded.options]
        records.append(record)
    return records
