"""Counting how much of what the references have is also in the outputs."""

from dataclasses import dataclass

from ebmt_torch.experiments.comparison import System, TableRow
from ebmt_torch.experiments.table import Table


def percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None


@dataclass
class Agreement:
    """Summed over the sentences, and over a system's repeats."""

    wanted: int = 0  # by the references
    written: int = 0
    matched: int = 0

    def add(self, wanted: int, written: int) -> None:
        self.wanted += wanted
        self.written += written
        self.matched += min(wanted, written)

    def cells(self, system: System) -> TableRow:
        return {
            "in references": self.wanted // len(system.outputs),
            "precision": percent(self.matched, self.written),
            "recall": percent(self.matched, self.wanted),
            "F1": percent(2 * self.matched, self.wanted + self.written),
        }


def table_by_system(key: str, title: str, rows: list[tuple[str, System, TableRow]]) -> Table:
    """Each row has its value of the key, its system, and its figures."""
    cells = [{key: value, "system": system.name} | figures for value, system, figures in rows]
    return Table(cells, [key, "system"], title, systems=[system for _, system, _ in rows])
