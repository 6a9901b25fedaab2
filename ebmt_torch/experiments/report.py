"""A report from Python, and the settings that it shares with `ebmt report`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.evaluation.measures import MeasureConfig
from ebmt_torch.experiments.analysis.sections import SCORES, SECTIONS, Analysis
from ebmt_torch.experiments.comparison import TableRow, compare
from ebmt_torch.experiments.records import find_runs
from ebmt_torch.experiments.table import Table
from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.io.paths import paths_of
from ebmt_torch.io.settings import checked
from ebmt_torch.paths import cache_folder

EVERY_SECTION = "all"
Names = str | Path | Sequence[str | Path]


@dataclass
class ReportConfig:
    """What a report is about."""

    hypotheses: list[str] = field(default_factory=list)  # anybody's files of translations
    data: DataConfig = field(default_factory=DataConfig)  # their `test`, and `train` if it is known
    encoding: str | None = None  # the character set of those files; by default it is detected
    measure: MeasureConfig = field(default_factory=MeasureConfig)  # what the rows are scored by
    baseline: str | None = None  # the row that the others are tested against; by default the first
    baselines: list[str] = field(default_factory=list)  # further rows: `nearest`, or files
    by: str | None = None  # slice by match, length, voice, clause, or a column of the test file
    section: str = SCORES  # one table of the HTML page, or `all`

    def __post_init__(self) -> None:
        require_choice("section", self.section, [*SECTIONS, EVERY_SECTION])
        if self.by and self.section not in (SCORES, EVERY_SECTION):
            raise EbmtError(f"by= cuts the table of scores, and not section={self.section}")


def analysis_of(folders: Sequence[Path], config: ReportConfig) -> Analysis:
    """Compare the runs under these folders, and the files that the config names."""
    files = []
    for name in config.hypotheses:
        files += [str(path) for path in paths_of(name)]  # a name may be a glob
    data = Data(config.data, cache_folder(), config.encoding)
    runs = find_runs(folders)
    comparison = compare(runs, files + config.baselines, data, config.measure, config.baseline)
    return Analysis(comparison, config.by)


def rows_by_section(analysis: Analysis) -> dict[str, list[TableRow]]:
    """The rows of each section that can be made."""
    sections = analysis.all_sections()
    return {name: table.rows for name, table in sections.items() if isinstance(table, Table)}


def _listed(names: Names) -> list[str]:
    if isinstance(names, str | Path):
        return [str(names)]
    return [str(name) for name in names]


def report(
    runs: Names = (),
    *,
    hypotheses: Names = (),
    data: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    measure: str | Mapping[str, Any] = "bleu",
    baseline: str | int | None = None,
    baselines: Names = (),
    by: str | None = None,
    section: str = SCORES,
) -> Any:
    r"""The rows of `ebmt report`, as `pandas.DataFrame` takes them.

    `runs` are folders of runs or sweeps, and `hypotheses` are anybody's files of translations. The
    other arguments are that command's keys too, with `data` as in {"test": "test.tsv"}. With
    `section="all"`, it gives a dict of the rows of each section. Intervals and p come from the
    paired bootstrap (Koehn, 2004).

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     test = Path(folder, "test.tsv")
    ...     ours = Path(folder, "ours.txt")
    ...     _ = test.write_text("Er trinkt starken Tee.\tHe drinks strong tea.\n")
    ...     _ = ours.write_text("He drinks strong tea.\n")
    ...     rows = report(hypotheses=ours, data={"test": str(test), "src": "de", "tgt": "en"})
    >>> rows[0]["sentences"], round(rows[0]["BLEU"])
    (1, 100)
    """
    settings = {
        "hypotheses": _listed(hypotheses),
        "data": data or {},
        "encoding": encoding,
        "measure": {"name": measure} if isinstance(measure, str) else measure,
        "baseline": None if baseline is None else str(baseline),
        "baselines": _listed(baselines),
        "by": by,
        "section": section,
    }
    folders = [Path(name).expanduser() for name in _listed(runs)]
    analysis = analysis_of(folders, checked(ReportConfig, settings))
    if section == EVERY_SECTION:
        return rows_by_section(analysis)
    return analysis.section(section).rows
