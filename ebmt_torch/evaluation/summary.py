"""Scoring translations: overall, by how close the nearest example is, and against a baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sacrebleu.metrics.ter import TER
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import Measure, MeasureConfig, measure_for
from ebmt_torch.evaluation.metrics import reference_streams, tokenised_note
from ebmt_torch.evaluation.significance import paired_p_value
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus, warn_skipped
from ebmt_torch.text.language_codes import is_unspaced
from ebmt_torch.text.twins import twin_keys

BANDS = {"85-100%": 0.85, "70-84%": 0.7, "50-69%": 0.5, "30-49%": 0.3, "0-29%": 0.0}


def band_of(match: float) -> str:
    return next(band for band, least in BANDS.items() if match + 1e-6 >= least)


@torch.no_grad()
def nearest_examples(model: Translator, lines: Sequence[str]) -> tuple[list[float], list[int]]:
    """Each line's match score (1 - edit distance / the longer length) and example, or -1."""
    inputs = model.foundation.encode_sources(lines)
    scores = torch.zeros(len(lines), device=model.device)
    examples = torch.full((len(lines),), -1, device=model.device)
    pairs = model.foundation.examples.nearest(inputs, 1)
    scores[pairs.sentence] = pairs.similarity
    examples[pairs.sentence] = pairs.example
    return scores.tolist(), examples.tolist()


def unseen_rows(model: Translator, sources: Sequence[str]) -> list[int]:
    """Those whose source the memory does not have."""
    found = model.foundation.memory.find(list(map(model.foundation.source_language.clean, sources)))
    return [row for row, stored in enumerate(found) if stored is None]


def novel_rows(model: Translator, sources: Sequence[str]) -> list[int]:
    """Those of which the memory has no near twin either."""
    cleaned = map(model.foundation.source_language.clean, sources)
    has_twin = np.isin(twin_keys(cleaned), twin_keys(model.foundation.memory.sources.trained()))
    return [row for row in unseen_rows(model, sources) if not has_twin[row]]


def with_references(test: Corpus) -> list[int]:
    """The rows that can be scored. The others are blank, or a title."""
    columns = test.line_numbers, test.sources, test.references
    lone = [n for n, source, texts in zip(*columns, strict=True) if source and not texts]
    warn_skipped(test.name, lone, "lines with no reference")
    return [row for row, texts in enumerate(test.references) if texts]


def _by_memory(
    model: Translator, sources: Sequence[str], measure: Measure, statistics: Mapping[str, Tensor]
) -> dict[str, Any]:
    """The scores without the sources that the memory has, and by the match of the nearest."""
    unseen = novel_rows(model, sources)
    summary: dict[str, Any] = {"in_memory": len(sources) - len(unseen), "bands": {}}
    if 0 < len(unseen) < len(sources):
        summary[f"unseen_{measure.title}"] = measure.score(statistics[measure.title][unseen].sum(0))
    bands = list(map(band_of, nearest_examples(model, sources)[0]))
    for band in BANDS:
        if rows := [row for row, each in enumerate(bands) if each == band]:
            scores = {name: measure.score(x[rows].sum(0)) for name, x in statistics.items()}
            summary["bands"][band] = {"sentences": len(rows)} | scores
    return summary


def evaluate(
    test: Corpus,
    hypotheses: Sequence[str],
    language: str,
    config: MeasureConfig,
    baseline: Sequence[str] | None = None,
    model: Translator | None = None,
) -> dict[str, Any]:
    """BLEU, chrF, TER and the chosen measure. That one also serves the comparisons."""
    measure = measure_for(config, language)
    systems = {measure.title: hypotheses} | ({} if baseline is None else {"baseline": baseline})
    for lines in systems.values():
        if len(lines) != len(test):
            raise EbmtError(
                f"{test.name} has {len(test)} lines, but there are {len(lines)} translations"
            )
    rows = with_references(test)
    test = test.select(rows)
    systems = {k: [x[row] for row in rows] for k, x in systems.items()}
    statistics = {
        k: measure.statistics(test.sources, x, test.references) for k, x in systems.items()
    }
    texts = systems[measure.title]
    ours = statistics[measure.title]

    summary: dict[str, Any] = {"sentences": len(test), "measure": measure.title}
    summary |= {measure.title: measure.score(ours.sum(0))}
    signatures = summary["signatures"] = {measure.title: measure.signature}
    for other in (measure_for(replace(config, name=x), language) for x in ("bleu", "chrf")):
        if other.title not in signatures:
            summary[other.title] = other.of(test.sources, texts, test.references)
            signatures[other.title] = other.signature
    is_wide = is_unspaced(language)  # without these two, such a sentence would be one word
    ter = TER(normalized=is_wide, asian_support=is_wide)
    summary["TER"] = ter.corpus_score(texts, reference_streams(test.references)).score
    signatures["TER"] = str(ter.get_signature())
    named = {"the references": test.targets, "the translations": texts, "the baseline": baseline}
    notes = (tokenised_note(name, lines or ()) for name, lines in named.items())
    summary["warnings"] = list(filter(None, notes))
    if baseline is not None:
        summary["baseline"] = measure.score(statistics["baseline"].sum(0))
        summary["p_value"] = paired_p_value(measure, ours[None], statistics["baseline"][None])
    return summary | (_by_memory(model, test.sources, measure, statistics) if model else {})
