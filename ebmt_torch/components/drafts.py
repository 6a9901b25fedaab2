"""The search's n-best lists for sentences that it has never seen, for a network to learn from.

A *draft* is a translation from our own search, with its score. A system would translate its own
training sentences perfectly, so their drafts come from systems that were built without them.
"""

from collections.abc import Sequence

from torch import Tensor, nn

from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.tables import json_tensor, tensor_json

DRAFTS = 8  # how many translations of an n-best list are kept; later ones hardly count
DraftList = Sequence[tuple[str, float]]  # translations and their scores, best first


def draft_list(options: Sequence[Translation]) -> DraftList:
    """The texts and scores of the first few translations of an n-best list."""
    # If the corpus has this very input, its translation has no comparable score and is kept alone.
    is_stored = len(options) > 0 and options[0].exact_match
    kept = options[:1] if is_stored else options[:DRAFTS]
    return [(translation.text, translation.score) for translation in kept]


class Drafts(nn.Module):
    """The list of drafts of each source text. It is a module so that training can cache it."""

    def __init__(self) -> None:
        super().__init__()
        self.lists: dict[str, DraftList] = {}

    def get_extra_state(self) -> Tensor:
        return json_tensor(self.lists)

    def set_extra_state(self, state: Tensor) -> None:
        self.lists = tensor_json(state)


def merged_drafts(parts: Sequence[Drafts]) -> dict[str, DraftList]:
    """The lists of all the parts, by their source."""
    merged: dict[str, DraftList] = {}
    for part in parts:
        merged.update(part.lists)
    return merged
