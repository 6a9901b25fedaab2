"""How far a network's own search leans on the drafts, beyond what training has taught it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.dev_search import DevSearch
from ebmt_torch.neural.evidence.inputs import InputMaker

_WEIGHTS = 0.0, 0.5, 1.0, 2.0, 4.0  # that are tried; with much more, it only copies the drafts
_MOST_TUNED = 400  # sentences of dev


class Consensus(nn.Module):
    """The `consensus_weight` of `add_features`. Drafts that are worse than the network get 0."""

    def __init__(self) -> None:
        super().__init__()
        self.weight: Tensor = nn.Buffer(torch.zeros(()))

    def fit(self, parts: Sequence[DevPart], maker: InputMaker, beam: int) -> None:
        search = DevSearch(parts, maker, _MOST_TUNED)

        def translate(weight: float) -> list[str]:
            maker.alphabet.network.model.config.ebmt_consensus_weight = weight
            return search.inputs.translations(beam)

        self.weight.fill_(search.best("Consensus weight", _WEIGHTS, translate))
