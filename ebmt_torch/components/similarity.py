"""A pretrained encoder under the aligner: the similarities of its states become hints."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.models.alignment.hints import link_probs, similarity_hints
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.sentence import Sentence

_PAIRS_PER_STEP = 128  # each takes a table of its source words by its target words


@torch.no_grad()
def hints_for(
    encoder: TextEncoder | None,
    sources: Sequence[Sentence],
    targets: Sequence[Sentence],
    copy_links: Ragged,
) -> Ragged:
    """Without an encoder, the tokens that both sides share are the only hints."""
    if encoder is None or not sources:
        return copy_links
    parts = []
    size = _PAIRS_PER_STEP * growth(encoder.device)
    for number, sure in enumerate(copy_links.split(size)):
        own = slice(number * size, (number + 1) * size)
        parts.append(similarity_hints(encoder(sources[own]), encoder(targets[own]), sure))
    return Ragged.cat(parts)


def link_loss(
    encoder: TextEncoder, sources: Sequence[Sentence], targets: Sequence[Sentence], links: Ragged
) -> Tensor:
    """Minus the mean log probability that the states give these links."""
    probs = link_probs(encoder(sources), encoder(targets))
    return -(probs[links.owner, *unpack(links.values)] + 0.01).log().sum() / max(
        len(links.values), 1
    )
