"""What a run keeps of each test sentence, so that a report never needs the model."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.clauses.labels import tag_words
from ebmt_torch.components.voice.classifier import VOICES
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.components.voice.evidence import plain_text
from ebmt_torch.evaluation.measures import Measure, Ratio, TextMeasure
from ebmt_torch.evaluation.summary import nearest_examples, with_references
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus


@dataclass(frozen=True)
class Results:
    """A model's outputs on a test set.

    Each item is JSON data with a `source`, an `output`, its `references`, and the `statistics` of
    the measure. Its other fields are facts that a report can slice by.
    """

    measure: Measure
    items: list[dict[str, Any]]

    @property
    def score(self) -> float:
        """The measure over all the items."""
        rows = [item["statistics"] for item in self.items]
        totals = torch.tensor(rows, dtype=torch.double, device="cpu").sum(0)
        return self.measure.score(totals)


def ratio_results(title: str, rows: Iterable[tuple[str, str, str, float, float]]) -> Results:
    """The results of a model that is no translator, and is scored by a ratio such as accuracy.

    A row is a source, an output, a reference, and what it adds to the numerator and denominator.
    """
    items = [
        {"source": source, "output": output, "references": [reference], "statistics": statistics}
        for source, output, reference, *statistics in rows
    ]
    return Results(Ratio(title), items)


def _facts(model: Translator, sources: Sequence[str]) -> dict[str, Sequence[Any]]:
    """What a report can slice by, such as the length. Each name has a value for each source."""
    sentences = model.foundation.whole_sources(sources)
    memory = model.foundation.memory
    matches, examples = nearest_examples(model, sources)
    # -1 stands for no example. The first is read in its place, and its text is then dropped.
    memory_rows = memory.rows_of(memory.answers.new_tensor(examples).clamp(min=0))
    texts = memory.targets.texts(memory_rows)
    nearest = [text if example >= 0 else "" for text, example in zip(texts, examples, strict=True)]
    facts: dict[str, Sequence[Any]] = {
        "length": [len(sentence) for sentence in sentences],
        "match": [round(match, 6) for match in matches],
        "nearest": nearest,
    }
    voice = model.engine.find(Voice)
    if voice and not voice.is_idle:
        probs = voice.tagger([plain_text(sentence) for sentence in sentences])
        facts["voice"] = [VOICES[number] for number in probs.argmax(1).tolist()]
    clauses = model.engine.find(Clauses)
    if clauses and not clauses.is_idle:
        clause_spans = clauses.finder.find([tag_words(sentence) for sentence in sentences])
        facts["clause"] = [bool(spans) for spans in clause_spans]
    return facts


@torch.no_grad()
def translation_results(
    model: Translator, test: Corpus, measure: TextMeasure, seen: Container[int]
) -> Results:
    """Translate the lines of a test set that have references, and make an item of each.

    An item's `row` is its place in the test set, and `line` its line in the file. `seen` has the
    rows that training saw.
    """
    rows = with_references(test)
    test = test.select(rows)
    outputs = model.translate(test.sources)
    columns: dict[str, Sequence[Any]] = {
        "row": rows,
        "line": test.line_numbers,
        "source": test.sources,
        "output": outputs,
        "references": test.references,
        "statistics": measure.statistics(test.sources, outputs, test.references).tolist(),
        "seen": [row in seen for row in rows],
        **_facts(model, test.sources),
    }
    items = []
    for number in range(len(rows)):
        items.append({name: column[number] for name, column in columns.items()})
    return Results(measure, items)
