"""`ebmt evaluate`"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import OutputOptions, known_languages
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.evaluation.report import evaluate
from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.io.files import cache_folder


@dataclass
class EvaluateOptions(OutputOptions):
    """The keys of `ebmt evaluate`. `output` keeps the translations."""

    data: DataConfig = MISSING
    encoding: str | None = None
    cache_dir: str | None = None
    distributed: bool = True  # under torchrun, share the work between the ranks
    hypotheses: str | None = None  # score these, and do not translate
    baseline: str | None = None
    glossary: str | None = None
    columns: list[str] = field(default_factory=list)  # of the glossary
    samples: int = 0
    format: str = "text"

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("text", "json"))
        require_at_least(0, samples=self.samples)


def _render(report: dict[str, Any]) -> Iterator[str]:
    for sample in report["samples"]:
        yield from (f"{name:<12}{text}" for name, text in sample.items())
        yield ""
    for name, signature in report["signatures"].items():
        yield f"{name:<5}{report[name]:6.2f}  {signature}"
    if seen := report["in_memory"]:
        rest = (
            f"; the others score BLEU {x:.2f}"
            if (x := report.get("unseen_BLEU")) is not None
            else ""
        )
        yield f"{seen} of the {report['sentences']} sources are in the memory{rest}"
    compared = "baseline" in report
    if compared:
        gain = report["BLEU"] - report["baseline"]
        baseline, p_value = report["baseline"], report["p_value"]
        yield f"Baseline BLEU {baseline:.2f}, difference {gain:+.2f}, p = {p_value:.3f}"
    yield "\nmatch    sentences    BLEU" + "  baseline" * compared
    for band, row in report["bands"].items():
        other = f"{row['baseline']:10.2f}" if compared else ""
        yield f"{band:<9}{row['sentences']:9d}{row['BLEU']:8.2f}{other}"


def run(config: EvaluateOptions) -> float:
    model = config.translator()
    data = Data(config.data, cache_folder(config.cache_dir), config.encoding)
    languages = model.text.source.code, model.text.target.code
    if not config.data.test and languages != ("en", "zh"):
        raise EbmtError(
            "the demo test set is English to Chinese; give your own with data.test=FILE"
        )
    source, target = known_languages(model)
    config.data.src, config.data.tgt = config.data.src or source, config.data.tgt or target
    test = data.required("test")
    if config.glossary:
        model.use_glossary(config.glossary, config.encoding, config.columns)
    baseline = data.lines(config.baseline) if config.baseline else None
    hypotheses = (
        data.lines(config.hypotheses) if config.hypotheses else model.translate(test.sources)
    )
    if config.output:
        write_lines(config.output, hypotheses)
    report = evaluate(model, test, hypotheses, baseline)
    rows = range(0, len(test), max(1, len(test) // max(config.samples, 1)))[: config.samples]
    targets = test.targets
    report["samples"] = [
        {"source": test.sources[row], "translation": hypotheses[row], "reference": targets[row]}
        for row in rows
    ]
    as_json = [json.dumps(report, ensure_ascii=False)]
    write_lines(None, as_json if config.format == "json" else _render(report))
    return float(report["BLEU"])
