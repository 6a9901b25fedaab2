"""A sequence tagger for CRF++ column files and templates."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from ebmt_torch.errors import require_at_least
from ebmt_torch.io.formats.tagged import Tagged, append_column, read_tables
from ebmt_torch.io.formats.templates import Table, Templates
from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.models.tagging.feature_crf import TAGGED_PER_BATCH, FeatureCrf
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import Ragged, buckets
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.lines import require_lines


@dataclass
class TaggerConfig:
    """The keys of `model=tagger`."""

    name: str = "tagger"
    l2: float = 1.0
    steps: int = 200
    min_count: int = 1
    # Training fills in these two, from `data.template` and from the tags that it meets.
    templates: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_at_least(0, l2=self.l2)
        require_at_least(1, steps=self.steps, min_count=self.min_count)


def window_templates(columns: int) -> list[str]:
    """Every column within two words, and each pair of neighbours around the word."""
    singles = [f"%x[{at},{column}]" for column in range(columns) for at in range(-2, 3)]
    pairs = [f"%x[{at},{c}]/%x[{at + 1},{c}]" for c in range(columns) for at in (-1, 0)]
    return [*(f"U{number}:{macros}" for number, macros in enumerate(singles + pairs)), "B"]


class ColumnTagger(nn.Module):
    """A CRF whose features come from templates over the columns of each token."""

    def __init__(self, config: TaggerConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.templates = Templates.parse(config.templates)
        self.model = FeatureCrf(CRF(len(config.tags)))

    @property
    def device(self) -> torch.device:
        return self.model.crf.transitions.device

    def fit(self, tagged: Tagged) -> None:
        config = self.config
        numbers = {tag: at for at, tag in enumerate(self.config.tags)}
        tags = Ragged.from_lists([[numbers[t] for t in row] for row in tagged.tags], self.device)
        features = self.templates.expand(tagged.tables, self.device)
        self.model.fit(
            features, tags, config.l2, config.steps, config.min_count, self.templates.transitions
        )

    def forward(self, tables: Sequence[Table]) -> tuple[Tensor, Tensor]:
        """The emissions and mask for `model.crf`."""
        lengths = torch.tensor(list(map(len, tables)), dtype=torch.long, device=self.device)
        return self.model.forward(self.templates.expand(tables, self.device), lengths)

    @torch.no_grad()
    def tag(self, tables: Sequence[Table]) -> list[list[str]]:
        tags: list[list[str]] = [[] for _ in tables]
        lengths = torch.tensor(list(map(len, tables)), dtype=torch.long, device=self.device)
        budget = TAGGED_PER_BATCH * growth(self.device)
        for rows in (part.tolist() for part in buckets(lengths, budget, 1)):
            paths = self.model.crf.decode(*self([tables[row] for row in rows]))
            for row, path in zip(rows, paths.tolist(), strict=True):
                tags[row] = [self.config.tags[number] for number in path if number >= 0]
        return tags

    def predict(self, lines: Sequence[str]) -> list[str]:
        """The same column file, with the predicted tag as a last column."""
        require_lines(lines)
        return append_column(lines, self.tag(read_tables(lines, "the input", self.templates.width)))
