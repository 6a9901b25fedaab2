"""Asking the network whether a candidate translates the input, or rather its nearest example.

A candidate's contrast is log p(candidate | input) - log p(candidate | the example's source). It
catches what the memory's own links cannot, such as "she" where the memory only ever says "il".
"""

import torch
from torch import Tensor

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.neural.decoding.network_batch import NetworkBatch
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.ops.segments import segment_max

_LEAST_CONTRAST = -1.0  # nats; a synonym of the example's word stays above this
_SLACK = 5.0  # nats; a candidate may fall this far below the greatest contrast, or to half of it
_SURE_CONTRAST = 3.0  # nats; from here on, a candidate surely follows the input
_SURE_SHARE = 0.7  # but only with this share of the greatest contrast among the candidates
_RIVALS = 3  # of the examples that tie for nearest; the least contrast counts
_ROWS_PER_STEP = 16  # as each of their subwords takes a row of all the logits


def _log_probabilities(network: Network, inputs: Rows, outputs: Rows) -> Tensor:
    sums = []
    for start in range(0, len(inputs), _ROWS_PER_STEP):
        own = slice(start, start + _ROWS_PER_STEP)
        texts = Ragged.from_lists(outputs[own], network.device)
        log_probs = network.logits(inputs[own], outputs[own]).float().log_softmax(1)
        sums.append(texts.with_values(log_probs.gather(1, texts.values[:, None])[:, 0]).sum())
    return torch.cat(sums)


def verdicts(
    prepared: NetworkBatch, sentence: Tensor, outputs: Ragged, plain: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether each candidate may stay, and whether it surely follows the input.

    One goes if it leans to the example, or leans to the input far less than another. `plain` is
    the log probability that the search found for each.
    """
    network = prepared.network
    rivals = prepared.rivals()
    rows = [(at, x, text) for at, x in enumerate(sentence.tolist()) for text in rivals[x][:_RIVALS]]
    contrast = torch.zeros_like(plain)
    if rows:
        at = sentence.new_tensor([at for at, *_ in rows])
        texts = outputs[at].tolist()
        own = take(plain, at)
        if not prepared.is_plain:  # examples or drafts would make a copy seem to fit the input
            inputs = network.inputs([prepared.spellings[x].text for _, x, _ in rows])
            own = _log_probabilities(network, inputs, texts).to(plain)
        others = _log_probabilities(network, network.inputs([text for *_, text in rows]), texts)
        contrast.scatter_reduce_(0, at, own - others.to(plain), "amin", include_self=False)
    best = take(segment_max(contrast, sentence, len(prepared.spellings)), sentence)
    is_sure = contrast >= (_SURE_SHARE * best).clamp(min=_SURE_CONTRAST)
    least = (best - _SLACK).minimum(best / 2).clamp(min=_LEAST_CONTRAST)
    return (contrast >= least) | (best < 0), is_sure
