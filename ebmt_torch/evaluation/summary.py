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

# Ranges of the match between a source and its nearest example, each with its least value.
BANDS = {"85-100%": 0.85, "70-84%": 0.7, "50-69%": 0.5, "30-49%": 0.3, "0-29%": 0.0}


def band_of(match: float) -> str:
    """The name of the band that a match lies in.

    >>> band_of(0.75)
    '70-84%'
    """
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
    """The rows whose source the memory does not have."""
    language = model.foundation.source_language
    stored = model.foundation.memory.find([language.clean(source) for source in sources])
    return [row for row, translation in enumerate(stored) if translation is None]


def novel_rows(model: Translator, sources: Sequence[str]) -> list[int]:
    """The rows whose source the memory does not have, nor a twin that is nearly the same."""
    language = model.foundation.source_language
    source_keys = twin_keys(language.clean(source) for source in sources)
    has_twin = np.isin(source_keys, twin_keys(model.foundation.memory.sources.trained()))
    return [row for row in unseen_rows(model, sources) if not has_twin[row]]


def with_references(test: Corpus) -> list[int]:
    """The rows that can be scored. The others are blank, or a title."""
    rows = []
    skipped_lines = []
    columns = zip(test.line_numbers, test.sources, test.references, strict=True)
    for row, (line_number, source, references) in enumerate(columns):
        if references:
            rows.append(row)
        elif source:
            skipped_lines.append(line_number)
    warn_skipped(test.name, skipped_lines, "lines with no reference")
    return rows


def _by_memory(
    model: Translator, sources: Sequence[str], measure: Measure, statistics: Mapping[str, Tensor]
) -> dict[str, Any]:
    """The scores without the sources that the memory has, and by the match of the nearest.

    `statistics` has those [sources, K] of each system: ours under the measure's title.
    """
    unseen = novel_rows(model, sources)
    summary: dict[str, Any] = {"in_memory": len(sources) - len(unseen), "bands": {}}
    if 0 < len(unseen) < len(sources):
        totals = statistics[measure.title][unseen].sum(0)
        summary[f"unseen_{measure.title}"] = measure.score(totals)
    matches, _ = nearest_examples(model, sources)
    source_bands = [band_of(match) for match in matches]
    for band in BANDS:
        rows = [row for row, source_band in enumerate(source_bands) if source_band == band]
        if not rows:
            continue
        scores: dict[str, float] = {"sentences": len(rows)}
        for name, system_statistics in statistics.items():
            scores[name] = measure.score(system_statistics[rows].sum(0))
        summary["bands"][band] = scores
    return summary


def _warnings(
    references: Sequence[str], translations: Sequence[str], baseline: Sequence[str] | None
) -> list[str]:
    """A warning for each of these texts that seems to be tokenised."""
    notes = [
        tokenised_note("the references", references),
        tokenised_note("the translations", translations),
    ]
    if baseline is not None:
        notes.append(tokenised_note("the baseline", baseline))
    return [note for note in notes if note is not None]


def evaluate(
    test: Corpus,
    hypotheses: Sequence[str],
    language: str,
    config: MeasureConfig,
    baseline: Sequence[str] | None = None,
    model: Translator | None = None,
) -> dict[str, Any]:
    """Score translations by BLEU, chrF, TER and the chosen measure, and give JSON data.

    The chosen measure also compares them with the translations of a `baseline`, and, given the
    `model`, scores them by how near its memory's examples are.
    """
    measure = measure_for(config, language)
    systems = {measure.title: hypotheses}
    if baseline is not None:
        systems["baseline"] = baseline
    for lines in systems.values():
        if len(lines) != len(test):
            raise EbmtError(
                f"{test.name} has {len(test)} lines, but there are {len(lines)} translations"
            )
    rows = with_references(test)
    test = test.select(rows)
    scored_lines = {}
    statistics = {}
    for name, lines in systems.items():
        scored_lines[name] = [lines[row] for row in rows]
        statistics[name] = measure.statistics(test.sources, scored_lines[name], test.references)
    translations = scored_lines[measure.title]
    our_statistics = statistics[measure.title]

    summary: dict[str, Any] = {"sentences": len(test), "measure": measure.title}
    summary[measure.title] = measure.score(our_statistics.sum(0))
    signatures = {measure.title: measure.signature}
    summary["signatures"] = signatures
    for name in ("bleu", "chrf"):
        other = measure_for(replace(config, name=name), language)
        if other.title not in signatures:
            summary[other.title] = other.of(test.sources, translations, test.references)
            signatures[other.title] = other.signature
    # Without these two settings, TER would take a sentence that has no spaces for one word.
    has_no_spaces = is_unspaced(language)
    ter = TER(normalized=has_no_spaces, asian_support=has_no_spaces)
    summary["TER"] = ter.corpus_score(translations, reference_streams(test.references)).score
    signatures["TER"] = str(ter.get_signature())
    summary["warnings"] = _warnings(test.targets, translations, baseline)

    if baseline is not None:
        baseline_statistics = statistics["baseline"]
        summary["baseline"] = measure.score(baseline_statistics.sum(0))
        # The test takes any number of runs of each system. Here there is one.
        summary["p_value"] = paired_p_value(
            measure, our_statistics[None], baseline_statistics[None]
        )
    if model:
        summary.update(_by_memory(model, test.sources, measure, statistics))
    return summary
