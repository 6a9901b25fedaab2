"""`ebmt report`"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ebmt_torch.cli.console import write_bytes, write_lines
from ebmt_torch.cli.options import OutputOptions
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.evaluation.measures import MeasureConfig
from ebmt_torch.experiments.records import find_runs
from ebmt_torch.experiments.rendering import FORMATS_OF_TABLES, plot, render
from ebmt_torch.experiments.table import make_table
from ebmt_torch.io.paths import paths_of


@dataclass
class ReportOptions(OutputOptions):
    """The keys of `ebmt report`. `checkpoint` is a sweep or a run, or a list or glob of them."""

    format: str = "markdown"
    measure: MeasureConfig = field(default_factory=MeasureConfig)
    baseline: str | None = None  # the row that the others are tested against; by default the first
    baselines: list[str] = field(default_factory=list)  # further rows: `nearest`, or files
    by: str | None = None  # match, length, voice, clause, or a column of the test file
    plot: str | None = None  # a .png, .pdf or .svg file
    x: str | None = None  # the plot's axis: a swept key, or `seconds`

    @property
    def outputs(self) -> Sequence[str]:
        return ["output", "plot"]

    def __post_init__(self) -> None:
        require_choice("format", self.format, FORMATS_OF_TABLES)
        if self.plot and Path(self.plot).suffix not in (".png", ".pdf", ".svg"):
            raise EbmtError(f"plot={self.plot} must end in .png, .pdf or .svg")


def run(config: ReportOptions) -> None:
    runs = find_runs(paths_of(config.checkpoint))
    table = make_table(runs, config.measure, config.baseline, config.baselines, config.by)
    if config.plot:
        write_bytes(config.plot, plot(table, config.x, Path(config.plot).suffix))
    write_lines(config.output, [render(table, config.format)])
