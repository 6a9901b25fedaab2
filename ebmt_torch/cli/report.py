"""`ebmt report`: make a table, a plot or a page of several runs, or of files of translations."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ebmt_torch.cli.console import write_bytes, write_lines
from ebmt_torch.cli.options import OutputOptions
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.experiments.analysis.sections import SCORES, Analysis
from ebmt_torch.experiments.page.document import report_page
from ebmt_torch.experiments.plots import plot
from ebmt_torch.experiments.rendering import FORMATS_OF_TABLES, as_json, render
from ebmt_torch.experiments.report import EVERY_SECTION, ReportConfig, analysis_of, rows_by_section
from ebmt_torch.io.names import output_format
from ebmt_torch.io.paths import paths_of

logger = logging.getLogger(__name__)

_FORMATS = (*FORMATS_OF_TABLES, "html")


@dataclass
class ReportOptions(ReportConfig, OutputOptions):
    """The keys of `ebmt report`. `checkpoint` is a sweep or a run, or a list or glob of them."""

    checkpoint: str = ""  # a sweep or a run, or a list or glob; not needed with `hypotheses`
    format: str = "auto"  # markdown, latex, csv, tsv, json or html; auto goes by the output's name
    plot: str | None = None  # a .png, .pdf or .svg file to draw the scores in
    x: str | None = None  # the plot's axis: a swept key, or `seconds`

    @property
    def outputs(self) -> Sequence[str]:
        return ["output", "plot"]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format == "auto":
            self.format = output_format(self.output, _FORMATS, "markdown")
        require_choice("format", self.format, _FORMATS)
        if self.section == EVERY_SECTION and self.format not in ("json", "html"):
            raise EbmtError("section=all is many tables, and so needs format=json or format=html")
        if self.section not in (SCORES, EVERY_SECTION) and self.format == "html":
            raise EbmtError("format=html shows every section; leave out section=")
        if self.plot and Path(self.plot).suffix not in (".png", ".pdf", ".svg"):
            raise EbmtError(f"plot={self.plot} must end in .png, .pdf or .svg")
        if self.x and not self.plot:
            raise EbmtError("x= is the axis of a plot; give plot=FILE too")


def _text(config: ReportOptions, analysis: Analysis) -> str:
    """The report, in the format that was asked for."""
    if config.format == "html":
        return report_page(analysis)
    if config.section == EVERY_SECTION:
        return as_json(rows_by_section(analysis))
    table = analysis.section(config.section)
    if config.format != "markdown":  # the others have no place for a note that a reader will see
        for note in analysis.comparison.notes:
            logger.warning("%s", note)
    return render(table, config.format)


def run(config: ReportOptions) -> None:
    folders = paths_of(config.checkpoint) if config.checkpoint else []
    analysis = analysis_of(folders, config)
    if config.plot:
        section = SCORES if config.section == EVERY_SECTION else config.section
        image = plot(analysis.section(section), config.x, Path(config.plot).suffix)
        write_bytes(config.plot, image)
    write_lines(config.output, [_text(config, analysis)])
