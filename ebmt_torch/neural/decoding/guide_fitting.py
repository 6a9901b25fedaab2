"""Fitting the guide on dev, by following the references one subword at a time."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ebmt_torch.catalogues.messages.marks import without_marks
from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.guide import Guide, Shortlist
from ebmt_torch.neural.decoding.network_batch import NetworkBatch
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.progress import track

_FITTED_SENTENCES = 16  # at a time, as each of their subwords takes a row of all the logits


def _followed(guide: Guide, part: DevPart, maker: InputMaker) -> Iterator[tuple[Tensor, ...]]:
    """For each subword of the references: the guide's choices, it, and its log probability."""
    prepared = NetworkBatch(part.batch, part.lists(), maker, guide.store)
    network = prepared.network
    texts = (without_marks(references[0])[0] for references in part.references)
    outputs = network.outputs(list(map(MaskedSource.encoded, prepared.spellings, texts)))
    size = _FITTED_SENTENCES * growth(network.device, most=4)
    for start in range(0, len(outputs), size):
        own = slice(start, start + size)
        log_probs = network.logits(prepared.inputs[own], outputs[own]).float().log_softmax(1)
        right = Ragged.from_lists(outputs[own], network.device)
        own_scores = log_probs.gather(1, right.values[:, None])[:, 0]
        log_probs.index_fill_(1, right.values.new_tensor(network.banned), -torch.inf)
        history = take(right.padded(), right.owner)
        choices = guide.choices(
            prepared.setting,
            right.owner + start,
            history,
            right.rank,
            log_probs,
            network.states,
        )
        yield *vars(choices).values(), right.values, own_scores


def fit_guide(guide: Guide, parts: Sequence[DevPart], maker: InputMaker) -> Tensor:
    """Returns the network's own mean log probability of the references' subwords."""
    steps = track(parts, "Fitting the guide")
    found = [x for part in steps for x in _followed(guide, part, maker)]
    *columns, right, log_probs = map(torch.cat, zip(*found, strict=True))
    guide.mixer.fit(Shortlist(*columns), right)
    return log_probs.mean()
