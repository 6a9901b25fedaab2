"""Choosing how far a newly trained network favours long translations.

A finished translation scores its log probability over its length to the power of the *penalty*, so
a higher penalty favours longer ones. Each penalty is tried on the development set (dev), whose
batches are the `parts`, and the one whose translations score best there is kept.
The score is the run's measure, by default BLEU.
"""

from collections.abc import Sequence

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.alone import best_texts, finished_lists
from ebmt_torch.neural.decoding.dev_search import DevSearch
from ebmt_torch.neural.evidence.inputs import InputMaker

_PENALTIES = 1.0, 0.6, 0.8, 1.25, 1.5, 2.0  # the first wins a tie
_MOST_TUNED = 1500  # sentences of dev


def best_length_penalty(parts: Sequence[DevPart], maker: InputMaker, beam: int) -> float:
    """The penalty only chooses among the translations of a beam, so one search serves all.

    `maker` has the network, and cuts sentences into its subwords.
    """
    dev = DevSearch(parts, maker, _MOST_TUNED)  # a sample of the sources, with their references
    inputs = dev.inputs  # `inputs.rows` are those sources as subword ids
    width = max(beam, 2)  # a beam of 1 would leave nothing to choose between
    beams = finished_lists(inputs.network, inputs.rows, width)

    def translate(penalty: float) -> list[str]:
        texts = best_texts(beams, penalty)  # each beam's best
        return inputs.written(texts)  # with the URLs and the like that the network was not shown

    return dev.best("Length penalty", _PENALTIES, translate)
