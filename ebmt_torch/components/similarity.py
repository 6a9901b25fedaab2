"""A pretrained encoder under the aligner: the similarities of its states become hints.

A *hint* tells the aligner which source word a target word is likely to link to. The surest hints
are the *copy links*, between tokens that both sides share: "Tom runs" and "ahí va Tom" have
[-1, -1, 0], a source position or -1 for each target token. An encoder gives each word a vector, or
*state*, and words with similar states give weaker hints.

A `Ragged` is a flat tensor of `values` that is cut into rows, here one for each sentence pair;
`owner` is each value's row. A link is a source and a target position, packed into one integer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.models.alignment.hints import link_probs, similarity_hints
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.sentence import Sentence

_PAIRS_PER_STEP = 128  # each takes a table of its source words by its target words
_PROB_FLOOR = 0.01  # added to the probability of a link, to bound its loss


@torch.no_grad()
def hints_for(
    encoder: TextEncoder | None,
    sources: Sequence[Sentence],
    targets: Sequence[Sentence],
    copy_links: Ragged,
) -> Ragged:
    """The aligner's hints for each pair. Without an encoder, they are just the copy links."""
    if encoder is None or not sources:
        return copy_links
    parts = []
    size = _PAIRS_PER_STEP * gpu_batch_factor(encoder.device)
    for number, step_links in enumerate(copy_links.split(size)):
        rows = slice(number * size, (number + 1) * size)
        parts.append(similarity_hints(encoder(sources[rows]), encoder(targets[rows]), step_links))
    return Ragged.cat(parts)


def link_loss(
    encoder: TextEncoder, sources: Sequence[Sentence], targets: Sequence[Sentence], links: Ragged
) -> Tensor:
    """Minus the mean log probability that the states give these links."""
    probs = link_probs(encoder(sources), encoder(targets))
    source_place, target_place = unpack(links.values)
    log_probs = (probs[links.owner, source_place, target_place] + _PROB_FLOOR).log()
    return -log_probs.sum() / max(len(links.values), 1)
