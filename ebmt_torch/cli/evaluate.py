"""`ebmt evaluate`"""

import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import OutputOptions, known_languages
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.evaluation.measures import MeasureConfig, measure_for
from ebmt_torch.evaluation.summary import evaluate
from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.io.files import cache_folder
from ebmt_torch.systems.ranking import doubts_about
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)

_LISTED_LINES = 10


@dataclass
class EvaluateOptions(OutputOptions):
    """The keys of `ebmt evaluate`. `output` keeps the translations."""

    checkpoint: str = ""  # not needed with `hypotheses`
    data: DataConfig = MISSING
    measure: MeasureConfig = field(default_factory=MeasureConfig)
    encoding: str | None = None  # of the files; by default it is detected
    cache_dir: str | None = None  # by default ~/.cache/ebmt-torch
    distributed: bool = True  # under torchrun, share the work between the ranks
    hypotheses: str | None = None  # score these, and do not translate
    baseline: str | None = None  # a file of translations to test against, by the paired bootstrap
    glossary: str | None = None  # a table or TBX file of terms to enforce
    columns: list[str] = field(default_factory=list)  # of the glossary
    samples: int = 0  # print so many translations
    format: str = "text"  # or `json`

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("text", "json"))
        require_at_least(0, samples=self.samples)
        if not self.checkpoint and not self.hypotheses:
            raise EbmtError("checkpoint= is required, or hypotheses= to score a file")


def _render(summary: dict[str, Any]) -> Iterator[str]:
    title = summary["measure"]
    is_compared = "baseline" in summary
    for sample in summary["samples"]:
        yield from (f"{name:<12}{text}" for name, text in sample.items())
        yield ""
    for name, signature in summary["signatures"].items():
        yield f"{name:<5}{summary[name]:6.2f}  {signature}"
    if seen := summary.get("in_memory"):
        unseen = summary.get(f"unseen_{title}")
        rest = "" if unseen is None else f"; the others score {title} {unseen:.2f}"
        yield f"{seen} of the {summary['sentences']} sources are in the memory{rest}"
    if lines := summary.get("in_doubt"):
        first = ", ".join(map(str, lines[:_LISTED_LINES]))
        yield f"{len(lines)} translations may not say what the source says, as on the lines {first}"
    if is_compared:
        baseline = summary["baseline"]
        p_value = summary["p_value"]
        gain = summary[title] - baseline
        yield f"Baseline {title} {baseline:.2f}, difference {gain:+.2f}, p = {p_value:.3f}"
    if bands := summary.get("bands"):
        yield f"\nmatch    sentences{title:>8}" + "  baseline" * is_compared
        for band, row in bands.items():
            other = f"{row['baseline']:10.2f}" if is_compared else ""
            yield f"{band:<9}{row['sentences']:9d}{row[title]:8.2f}{other}"


def _model(config: EvaluateOptions) -> Translator:
    """It also settles the languages that the test set is read in."""
    model = config.translator()
    data = config.data
    if not data.test and (model.text.source.code, model.text.target.code) != ("en", "zh"):
        raise EbmtError(
            "the demo test set is English to Chinese; give your own with data.test=FILE"
        )
    source, target = known_languages(model)
    data.src = data.src or source
    data.tgt = data.tgt or target
    if config.glossary:
        model.use_glossary(config.glossary, config.encoding, config.columns)
    return model


def run(config: EvaluateOptions) -> float:
    model = _model(config) if config.checkpoint else None
    data = Data(config.data, cache_folder(config.cache_dir), config.encoding)
    test = data.required("test")
    language = (model.text if model else data.text_config(test)).target.tag
    title = measure_for(config.measure, language).title  # a wrong name fails before the work
    baseline = data.lines(config.baseline) if config.baseline else None
    if model and not config.hypotheses:
        hypotheses = model.translate(test.sources)
    else:
        hypotheses = data.lines(config.hypotheses)
    if config.output:
        write_lines(config.output, hypotheses)
    summary = evaluate(test, hypotheses, language, config.measure, baseline, model)
    for warning in summary["warnings"]:
        logger.warning("%s", warning)
    if model and config.hypotheses and model.engine.doubts:
        doubts = doubts_about(model.engine, test.sources, hypotheses)
        summary["in_doubt"] = [row + 1 for row, each in enumerate(doubts) if each]
    rows = range(0, len(test), max(1, len(test) // max(config.samples, 1)))[: config.samples]
    targets = test.targets
    summary["samples"] = [
        {"source": test.sources[row], "translation": hypotheses[row], "reference": targets[row]}
        for row in rows
    ]
    as_json = [json.dumps(summary, ensure_ascii=False)]
    write_lines(None, as_json if config.format == "json" else _render(summary))
    return float(summary[title])
