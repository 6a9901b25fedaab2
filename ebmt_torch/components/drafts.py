"""The search's n-best lists for sentences that it has never seen, for a network to learn from."""

from collections.abc import Sequence

from torch import Tensor, nn

from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.tables import json_tensor, tensor_json

DRAFTS = 8  # of an n-best list, that are kept; later ones have next to no share
DraftList = Sequence[tuple[str, float]]  # translations and their scores, best first


def draft_list(options: Sequence[Translation]) -> DraftList:
    """A stored translation has no score to hold against the others', so it stands alone."""
    return [
        (x.text, x.score) for x in options[: 1 if options and options[0].exact_match else DRAFTS]
    ]


class Drafts(nn.Module):
    """Lists by their source. It is a module so that a stage can keep it."""

    def __init__(self) -> None:
        super().__init__()
        self.lists: dict[str, DraftList] = {}

    def get_extra_state(self) -> Tensor:
        return json_tensor(self.lists)

    def set_extra_state(self, state: Tensor) -> None:
        self.lists = tensor_json(state)


def merged_drafts(parts: Sequence[Drafts]) -> dict[str, DraftList]:
    return {source: own for part in parts for source, own in part.lists.items()}
