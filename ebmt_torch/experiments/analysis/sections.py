"""The sections of a report. Each is a table, so that every format has the same figures."""

from collections.abc import Callable
from functools import cached_property

from ebmt_torch.errors import require_choice
from ebmt_torch.experiments.analysis.sentences import sentence_table
from ebmt_torch.experiments.analysis.slices import slices_by
from ebmt_torch.experiments.analysis.subjects import collocation_table, voice_table
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError
from ebmt_torch.experiments.analysis.words import fault_table, frequency_table, ngram_table
from ebmt_torch.experiments.comparison import Comparison
from ebmt_torch.experiments.table import Slices, Table, make_table

SCORES = "scores"
# The sections that look into the words. Each of the others cuts the scores into slices.
_OF_TEXTS: dict[str, Callable[[Texts], Table]] = {
    "frequency": frequency_table,
    "collocations": collocation_table,
    "voice": voice_table,
    "ngrams": ngram_table,
    "faults": fault_table,
    "sentences": sentence_table,
}
SECTIONS = [
    SCORES,
    "length",
    "match",
    "frequency",
    "collocations",
    "voice",
    "clause",
    "ngrams",
    "faults",
    "sentences",
]


class Analysis:
    """Makes the sections of a comparison. `by` cuts its table of scores further."""

    def __init__(self, comparison: Comparison, by: str | None = None) -> None:
        self.comparison = comparison
        self.by = by
        self.slices: dict[str, Slices] = {}  # those that have been cut, by their fact

    @cached_property
    def texts(self) -> Texts:
        return Texts(self.comparison)

    def sliced(self, by: str | None) -> Table:
        """The table of scores; with `by`, also those of the test set's slices by that fact."""
        if not by:
            return make_table(self.comparison)
        if by not in self.slices:
            self.slices[by] = slices_by(self.comparison, by, lambda: self.texts)
        return make_table(self.comparison, self.slices[by])

    def section(self, name: str) -> Table:
        require_choice("section", name, SECTIONS)
        if name == SCORES:
            return self.sliced(self.by)
        if name in _OF_TEXTS:
            return _OF_TEXTS[name](self.texts)
        return self.sliced(name)

    def all_sections(self) -> dict[str, Table | str]:
        """Every section by its name. One that cannot be made has the reason in its place."""
        sections: dict[str, Table | str] = {SCORES: self.section(SCORES)}
        for name in SECTIONS[1:]:
            try:
                sections[name] = self.section(name)
            except UnavailableError as error:
                sections[name] = str(error)
        return sections
