"""Choosing how far a new network's own search favours long translations."""

from collections.abc import Sequence

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.dev_search import DevSearch
from ebmt_torch.neural.evidence.inputs import InputMaker

_PENALTIES = 1.0, 0.6, 1.5, 2.2  # the first wins a tie
_MOST_TUNED = 600  # sentences of dev


def best_length_penalty(parts: Sequence[DevPart], maker: InputMaker, beam: int) -> float:
    """A hypothesis scores its log probability, over its length to this power."""
    settings = maker.alphabet.network.model.generation_config

    def use(penalty: float) -> None:
        settings.update(num_beams=max(beam, 2), length_penalty=penalty)  # `generate` sets the beam

    return DevSearch(parts, maker, beam, _MOST_TUNED).best("Length penalty", _PENALTIES, use)
