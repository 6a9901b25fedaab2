"""Substitution costs from collocations (Liu, Li, Liu and Wang, 2012, eq. 7-9).

Replacing a word costs less if the two words have like collocates: their *distance* is 1 minus the
cosine of those. It costs more if either word has a high *risk*, which means that it collocates
strongly with the rest of its sentence.

These costs go into the edit distance between an input and an *example*, or stored sentence. A
word's *collocates* are the words that it goes with, as "tea" does with "drink", and a
`CollocationModel` knows how strongly. So "coffee" is a cheap replacement for "tea" if both go with
"drink" and "cup". But in "strong tea" it costs more, as "strong" may then have to change too.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.edit import plain_costs
from ebmt_torch.ops.ragged import Ragged

_TINY = 1e-12  # keeps the gradient of a power finite at 0


@dataclass
class EditCostConfig:
    """The keys under `model.edit_costs`.

    Eq. 9 as printed has floor 0 and scale 1, which makes substitutions nearly free.
    """

    # Of the two words' distance, the old word's risk and the new word's risk.
    exponents: list[float] = field(default_factory=lambda: [0.6, 0.2, 0.2])
    risk_floor: float = 0.005  # added to each risk
    scale: float = 5.5  # multiplies each cost

    def __post_init__(self) -> None:
        if len(self.exponents) != 3:
            raise EbmtError("edit_costs.exponents takes three numbers, as in [0.6,0.2,0.2]")
        require_at_least(0, risk_floor=self.risk_floor, scale=self.scale)


class CollocationCosts(nn.Module):
    """The cost of replacing a word, by eq. 9 of the collocation paper.

    It is scale * distance**b1 * risk(example's word)**b2 * risk(input's word)**b3.
    """

    def __init__(self, config: EditCostConfig) -> None:
        super().__init__()
        self.risk_floor = config.risk_floor
        self.exponents = nn.Parameter(torch.tensor(config.exponents, dtype=torch.float))
        self.scale = nn.Parameter(torch.tensor(float(config.scale)))

    def forward(self, model: CollocationModel, inputs: Ragged, examples: Ragged) -> Tensor:
        """[P, I, J], for P pairs of an input of I words and an example of J."""
        new = inputs.padded()  # [P, I]
        old = examples.padded()  # [P, J]
        # The cosines are worked out for the distinct words, and then spread over the pairs.
        new_words, column = new.unique(return_inverse=True)
        old_words, row = old.unique(return_inverse=True)
        cosine = model.similarity(old_words, new_words)[row[:, None], column[:, :, None]]
        distance = 1 - cosine
        old_risk = model.risk(old, examples.lengths)[:, None] + self.risk_floor
        new_risk = model.risk(new, inputs.lengths)[:, :, None] + self.risk_floor
        costs = self.scale * plain_costs(inputs, examples).to(cosine.dtype)  # 0 for equal words
        for factor, exponent in zip((distance, old_risk, new_risk), self.exponents, strict=True):
            costs = costs * factor.clamp(min=_TINY) ** exponent
        return costs
