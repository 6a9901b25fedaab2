"""A sequence tagger for CRF++ column files and templates.

A column file has a line for each token, and a blank line after each sentence. A sentence is read as
a *table*, with a row of cells for each token. A *template* such as "U0:%x[-1,0]" makes a feature of
each token, here from column 0 of the token before it. The template "B" scores pairs of tags.

So in "the cat", the first template gives "cat" a feature for coming after "the". The model is a
conditional random field (CRF). It has a weight for each feature with each tag, and a token's
*emissions* are the sums of those weights for each tag. `Tagged` holds tables with their true tags.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from ebmt_torch.errors import require_at_least
from ebmt_torch.io.formats.tagged import Tagged, append_column, read_tables
from ebmt_torch.io.formats.templates import Table, Templates
from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.models.tagging.feature_crf import TAGGED_PER_BATCH, FeatureCrf
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import Ragged, buckets
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.lines import require_lines


@dataclass
class TaggerConfig:
    """The keys of `model=tagger`."""

    name: str = "tagger"
    l2: float = 1.0  # the penalty on large weights
    steps: int = 200  # of the optimiser, at most
    min_count: int = 1  # a rarer feature is left out
    # Training fills in these two, from `data.template` and from the tags that it meets.
    templates: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_at_least(0, l2=self.l2)
        require_at_least(1, steps=self.steps, min_count=self.min_count)


def window_templates(columns: int) -> list[str]:
    """Gives templates for each cell within two tokens, and for a token with each neighbour.

    >>> window_templates(1)[3:]
    ['U3:%x[1,0]', 'U4:%x[2,0]', 'U5:%x[-1,0]/%x[0,0]', 'U6:%x[0,0]/%x[1,0]', 'B']
    """
    singles = []
    pairs = []
    for column in range(columns):
        for offset in range(-2, 3):
            singles.append(f"%x[{offset},{column}]")
        for offset in (-1, 0):
            pairs.append(f"%x[{offset},{column}]/%x[{offset + 1},{column}]")
    templates = [f"U{number}:{cells}" for number, cells in enumerate(singles + pairs)]
    return [*templates, "B"]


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
        tag_ids = {tag: number for number, tag in enumerate(config.tags)}
        rows = []
        for sentence_tags in tagged.tags:
            rows.append([tag_ids[tag] for tag in sentence_tags])
        tags = Ragged.from_lists(rows, self.device)
        features = self.templates.expand(tagged.tables, self.device)
        self.model.fit(
            features, tags, config.l2, config.steps, config.min_count, self.templates.transitions
        )

    def forward(self, tables: Sequence[Table]) -> tuple[Tensor, Tensor]:
        """Gives the emissions [B, T, tags] and the mask [B, T] for `model.crf`."""
        lengths = self._lengths(tables)
        return self.model.forward(self.templates.expand(tables, self.device), lengths)

    def _lengths(self, tables: Sequence[Table]) -> Tensor:
        return torch.tensor([len(table) for table in tables], dtype=torch.long, device=self.device)

    @torch.no_grad()
    def tag(self, tables: Sequence[Table]) -> list[list[str]]:
        """Gives the best tags of each sentence."""
        tags: list[list[str]] = [[] for _ in tables]
        lengths = self._lengths(tables)
        budget = TAGGED_PER_BATCH * gpu_batch_factor(self.device)
        for bucket in buckets(lengths, budget, 1):
            rows = bucket.tolist()
            emissions, mask = self([tables[row] for row in rows])
            paths = self.model.crf.decode(emissions, mask)  # padding is negative
            del emissions  # before the next batch makes its own
            for row, path in zip(rows, paths.tolist(), strict=True):
                tags[row] = [self.config.tags[number] for number in path if number >= 0]
        return tags

    def predict(self, lines: Sequence[str]) -> list[str]:
        """Gives the same column file, with the predicted tag as a last column."""
        require_lines(lines)
        tables = read_tables(lines, "the input", self.templates.width)
        return append_column(lines, self.tag(tables))
