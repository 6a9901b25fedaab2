"""Scoring translations: overall, by how close the nearest example is, and against a baseline."""

from collections.abc import Sequence
from typing import Any

import torch
from sacrebleu.metrics.chrf import CHRF
from sacrebleu.metrics.ter import TER
from sacrebleu.significance import PairedTest

from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.metrics import bleu_metric, corpus_bleu, reference_streams
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus, warn_skipped
from ebmt_torch.text.language import LanguageConfig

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
    scores[pairs.sentence], examples[pairs.sentence] = pairs.similarity, pairs.example
    return scores.tolist(), examples.tolist()


def unseen_rows(model: Translator, sources: Sequence[str]) -> list[int]:
    """Those whose source the memory does not have."""
    found = model.foundation.memory.find(list(map(model.foundation.source_language.clean, sources)))
    return [row for row, stored in enumerate(found) if stored is None]


def paired_p_value(
    system: Sequence[str],
    baseline: Sequence[str],
    references: Sequence[Sequence[str]],
    language: LanguageConfig,
) -> float:
    """Of the BLEU difference, by sacreBLEU's paired bootstrap with 1,000 samples."""
    if list(system) == list(baseline):
        return 1.0  # the bootstrap reports its smallest value when no sample differs
    test = PairedTest(
        [("baseline", baseline), ("system", system)],
        {"BLEU": bleu_metric(language)},
        reference_streams(references),
        test_type="bs",
    )
    result: Any = test()[1]["BLEU"][1]
    return float(result.p_value)


def evaluate(
    model: Translator,
    test: Corpus,
    hypotheses: Sequence[str],
    baseline: Sequence[str] | None = None,
) -> dict[str, Any]:
    language = model.text.target
    systems = {"BLEU": hypotheses} | ({} if baseline is None else {"baseline": baseline})
    for lines in systems.values():
        if len(lines) != len(test):
            raise EbmtError(
                f"{test.name} has {len(test)} lines, but there are {len(lines)} translations"
            )
    if not all(test.references):  # blank rows, or a title
        rows = [row for row, references in enumerate(test.references) if references]
        lone = [
            n
            for n, *pair in zip(test.line_numbers, test.sources, test.references, strict=True)
            if pair[0] and not pair[1]
        ]
        warn_skipped(test.name, lone, "lines with no reference")
        kept = ([lines[row] for row in rows] for lines in systems.values())
        return evaluate(model, test.select(rows), *kept)

    streams = reference_streams(test.references)
    report: dict[str, Any] = {"sentences": len(test), "signatures": {}}
    ter = TER(normalized=True, asian_support=True)
    for name, metric in (("BLEU", bleu_metric(language)), ("chrF", CHRF()), ("TER", ter)):
        report[name] = metric.corpus_score(hypotheses, streams).score
        report["signatures"][name] = str(metric.get_signature())
    if baseline is not None:
        report["baseline"] = corpus_bleu(baseline, test.references, language)
        report["p_value"] = paired_p_value(hypotheses, baseline, test.references, language)

    unseen = unseen_rows(model, test.sources)
    report["in_memory"] = len(test) - len(unseen)
    if 0 < len(unseen) < len(test):
        own = [hypotheses[row] for row in unseen], test.select(unseen).references
        report["unseen_BLEU"] = corpus_bleu(*own, language)

    matches = nearest_examples(model, test.sources)[0]
    bands = list(map(band_of, matches))
    report["bands"] = {}
    for band in BANDS:
        if rows := [row for row, each in enumerate(bands) if each == band]:
            references = [test.references[row] for row in rows]
            report["bands"][band] = {"sentences": len(rows)} | {
                name: corpus_bleu([lines[row] for row in rows], references, language)
                for name, lines in systems.items()
            }
    return report
