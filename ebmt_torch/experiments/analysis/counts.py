"""Counting how much of what the references have is also in the outputs."""

from dataclasses import dataclass
from typing import NamedTuple

from ebmt_torch.experiments.comparison import System, TableRow
from ebmt_torch.experiments.table import Table


def percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None


@dataclass
class Agreement:
    """How often the references and the outputs have something, such as a word.

    The counts are summed over the sentences, and over a system's repeats, which are its seeds.

    >>> agreement = Agreement()
    >>> agreement.add(in_reference=2, in_output=3)
    >>> agreement
    Agreement(in_references=2, in_outputs=3, matched=2)
    """

    in_references: int = 0
    in_outputs: int = 0
    matched: int = 0

    def add(self, in_reference: int, in_output: int) -> None:
        """Count one sentence."""
        self.in_references += in_reference
        self.in_outputs += in_output
        self.matched += min(in_reference, in_output)

    def cells(self, system: System) -> TableRow:
        repeat_count = len(system.outputs)
        return {
            "in references": self.in_references // repeat_count,
            "precision": percent(self.matched, self.in_outputs),
            "recall": percent(self.matched, self.in_references),
            "F1": percent(2 * self.matched, self.in_references + self.in_outputs),
        }


class SystemRow(NamedTuple):
    """The figures of one system for one category, such as the passive voice."""

    category: str
    system: System
    figures: TableRow


def table_by_system(key: str, title: str, rows: list[SystemRow]) -> Table:
    """A table with the categories in the column `key`, whose main figure is the column `title`."""
    cells = [{key: row.category, "system": row.system.name} | row.figures for row in rows]
    return Table(cells, [key, "system"], title, systems=[row.system for row in rows])
