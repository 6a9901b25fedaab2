"""How far a network's own search leans on the drafts, beyond what training has taught it.

The *drafts* are the n-best list of our non-neural system, which a network with the module `prior`
reads. In a search, a subword that the drafts suggest next gains their votes times the *consensus
weight* in its logit. `Consensus.fit` translates some of the development set with each of a few
weights, and keeps the one that scores best.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.dev_search import DevSearch
from ebmt_torch.neural.evidence.inputs import InputMaker

_WEIGHTS = 0.0, 0.5, 1.0, 2.0, 4.0  # with much more, a network only copies the drafts
_MOST_TUNED = 400  # the most sentences of dev that are translated


class Consensus(nn.Module):
    """Holds the consensus weight. It stays 0 if leaning on the drafts gains nothing on dev."""

    def __init__(self) -> None:
        super().__init__()
        self.weight: Tensor = nn.Buffer(torch.zeros(()))

    def fit(self, parts: Sequence[DevPart], maker: InputMaker, beam: int) -> None:
        search = DevSearch(parts, maker, _MOST_TUNED)

        def translate(weight: float) -> list[str]:
            maker.alphabet.network.model.config.ebmt_consensus_weight = weight
            return search.inputs.translations(beam)

        self.weight.fill_(search.best("Consensus weight", _WEIGHTS, translate))
