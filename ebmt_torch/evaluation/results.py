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
        rows = [item["statistics"] for item in self.items]
        return self.measure.score(torch.tensor(rows, dtype=torch.double, device="cpu").sum(0))


def ratio_results(title: str, rows: Iterable[tuple[str, str, str, float, float]]) -> Results:
    """For a model that predicts alone. A row is a source, output, reference, part and whole."""
    items = [
        {"source": source, "output": output, "references": [truth], "statistics": statistics}
        for source, output, truth, *statistics in rows
    ]
    return Results(Ratio(title), items)


def _facts(model: Translator, sources: Sequence[str]) -> dict[str, Sequence[Any]]:
    """By name: a value for each source."""
    foundation = model.foundation
    engine = model.engine
    sentences = foundation.whole_sources(sources)
    memory = foundation.memory
    matches, examples = nearest_examples(model, sources)
    texts = memory.targets.texts(memory.rows_of(memory.answers.new_tensor(examples).clamp(min=0)))
    facts: dict[str, Sequence[Any]] = {
        "length": list(map(len, sentences)),
        "match": [round(x, 6) for x in matches],
        "nearest": [text * (x >= 0) for text, x in zip(texts, examples, strict=True)],
    }
    if (voice := engine.find(Voice)) and not voice.is_idle:
        probs = voice.tagger(list(map(plain_text, sentences)))
        facts["voice"] = [VOICES[x] for x in probs.argmax(1).tolist()]
    if (clauses := engine.find(Clauses)) and not clauses.is_idle:
        facts["clause"] = list(map(bool, clauses.finder.find(list(map(tag_words, sentences)))))
    return facts


@torch.no_grad()
def translation_results(
    model: Translator, test: Corpus, measure: TextMeasure, seen: Container[int]
) -> Results:
    """`row` is each item's place in the test set, and `line` its line in the file.

    `seen` has the rows that training saw.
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
    items = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return Results(measure, list(items))
