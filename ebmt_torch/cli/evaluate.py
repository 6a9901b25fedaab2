"""`ebmt evaluate`: score a model's translations of a test set, or those in a file."""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import OutputOptions, known_languages
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.evaluation.measures import MeasureConfig, measure_for
from ebmt_torch.evaluation.summary import evaluate
from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.paths import cache_folder
from ebmt_torch.systems.ranking import doubts_about
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus

logger = logging.getLogger(__name__)

_LISTED_LINES = 10


@dataclass
class EvaluateOptions(OutputOptions):
    """The keys of `ebmt evaluate`. `output` keeps the translations."""

    checkpoint: str = ""  # the model to score; not needed with `hypotheses`
    data: DataConfig = MISSING  # `data.test` is the test set
    measure: MeasureConfig = field(default_factory=MeasureConfig)  # the main score
    encoding: str | None = None  # of the files; by default it is detected
    cache_dir: str | None = None  # by default ~/.cache/ebmt-torch
    distributed: bool = True  # under torchrun, share the work between the ranks
    hypotheses: str | None = None  # a file of translations to score, in place of the model's
    baseline: str | None = None  # a file of translations to test against, by the paired bootstrap
    glossary: str | None = None  # a table or TBX file of terms to enforce
    columns: list[str] = field(default_factory=list)  # of the glossary: names, or numbers from 1
    samples: int = 0  # print so many translations
    format: str = "text"  # or `json`

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("text", "json"))
        require_at_least(0, samples=self.samples)
        if not self.checkpoint and not self.hypotheses:
            raise EbmtError("checkpoint= is required, or hypotheses= to score a file")


def _band_lines(summary: dict[str, Any]) -> Iterator[str]:
    """A table of the score by how well the nearest example matches."""
    title = summary["measure"]
    has_baseline = "baseline" in summary
    header = f"match    sentences{title:>8}"
    if has_baseline:
        header += "  baseline"
    yield ""
    yield header
    for band, row in summary["bands"].items():
        line = f"{band:<9}{row['sentences']:9d}{row[title]:8.2f}"
        if has_baseline:
            line += f"{row['baseline']:10.2f}"
        yield line


def _summary_lines(summary: dict[str, Any]) -> Iterator[str]:
    """What `format=json` would give, as lines for a reader."""
    title = summary["measure"]  # such as BLEU; it is also the key of the score
    for sample in summary["samples"]:
        for name, text in sample.items():
            yield f"{name:<12}{text}"
        yield ""
    for name, signature in summary["signatures"].items():
        yield f"{name:<5}{summary[name]:6.2f}  {signature}"
    seen = summary.get("in_memory")
    if seen:
        unseen_score = summary.get(f"unseen_{title}")
        rest = "" if unseen_score is None else f"; the others score {title} {unseen_score:.2f}"
        yield f"{seen} of the {summary['sentences']} sources are in the memory{rest}"
    lines = summary.get("in_doubt")
    if lines:
        first = ", ".join(str(line) for line in lines[:_LISTED_LINES])
        yield f"{len(lines)} translations may not say what the source says, as on the lines {first}"
    if "baseline" in summary:
        baseline = summary["baseline"]
        p_value = summary["p_value"]
        gain = summary[title] - baseline
        yield f"Baseline {title} {baseline:.2f}, difference {gain:+.2f}, p = {p_value:.3f}"
    if summary.get("bands"):
        yield from _band_lines(summary)


def _samples(test: Corpus, hypotheses: Sequence[str], count: int) -> list[dict[str, str]]:
    """Up to `count` translations, evenly spaced over the test set."""
    if count == 0:
        return []
    step = max(1, len(test) // count)
    rows = range(0, len(test), step)[:count]
    targets = test.targets
    return [
        {"source": test.sources[row], "translation": hypotheses[row], "reference": targets[row]}
        for row in rows
    ]


def _open_model(config: EvaluateOptions) -> Translator:
    """Load the model, and set its languages in `config.data`, so the test set is read in them."""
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
    """Print the scores, and return the main one for a sweeper."""
    model = _open_model(config) if config.checkpoint else None
    data = Data(config.data, cache_folder(config.cache_dir), config.encoding)
    test = data.required("test")
    text_config = model.text if model else data.text_config(test)
    language = text_config.target.tag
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
        summary["in_doubt"] = [line for line, reasons in enumerate(doubts, 1) if reasons]
    summary["samples"] = _samples(test, hypotheses, config.samples)
    if config.format == "json":
        write_lines(None, [json.dumps(summary, ensure_ascii=False)])
    else:
        write_lines(None, _summary_lines(summary))
    return float(summary[title])
