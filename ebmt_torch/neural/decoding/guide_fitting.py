"""Fitting the guide on the development set (dev), by following its references subword by subword.

The *guide* corrects a network's scores in a search. At each step it lists some likely next
subwords, its *choices*, with features from the stored sentence pairs. Its *mixer*, a small network,
turns those features into changes of score.

Here the network is made to write each reference (teacher forcing). The reference "a b </s>" gives
three rows to learn from: after nothing the right choice is "a", after "a" it is "b", and after "a
b" it is "</s>". The mixer learns to favour the right choices.

A `DevPart` is one batch of dev, and a `NetworkBatch` has that batch's input ids and the guide's
evidence. A `Ragged` holds the references' subwords end to end in `values`. For each subword,
`owner` is the number of its reference, and `rank` its position there.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.catalogues.messages.marks import without_marks
from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.guide import Guide, Shortlist
from ebmt_torch.neural.decoding.network_batch import NetworkBatch
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.progress import track

_FITTED_SENTENCES = 16  # are scored at once; few, as each subword needs a row of logits


class _Sample(NamedTuple):
    """What the mixer learns from. There is a row for each of R subwords of some references."""

    choices: Shortlist  # the guide's, just before that subword
    subwords: Tensor  # [R]
    log_probs: Tensor  # [R]: the network's, of that subword


def _samples(guide: Guide, part: DevPart, maker: InputMaker) -> Iterator[_Sample]:
    """Follows the first reference of each sentence of one batch, a few sentences at a time."""
    prepared = NetworkBatch(part.batch, part.lists(), maker, guide.store)
    network = prepared.network
    texts = []
    for spelling, references in zip(prepared.spellings, part.references, strict=True):
        reference = without_marks(references[0])[0]  # without tags such as <b>
        texts.append(spelling.encoded(reference))  # with names such as X1 for URLs and the like
    outputs = network.outputs(texts)

    step_size = _FITTED_SENTENCES * gpu_batch_factor(network.device, most=4)
    for start in range(0, len(outputs), step_size):
        step = slice(start, start + step_size)
        log_probs = network.logits(prepared.inputs[step], outputs[step]).float().log_softmax(1)
        subwords = Ragged.from_lists(outputs[step], network.device)
        subword_log_probs = log_probs.gather(1, subwords.values[:, None])[:, 0]
        banned = subwords.values.new_tensor(network.banned)
        log_probs.index_fill_(1, banned, -torch.inf)  # as in the search
        # A row's history is its whole reference, of which only the subwords before it count.
        choices = guide.choices(
            prepared.context,
            sentence=subwords.owner + start,
            history=take(subwords.padded(), subwords.owner),
            lengths=subwords.rank,
            log_probs=log_probs,
            states=network.states,
        )
        yield _Sample(choices, subwords.values, subword_log_probs)


def fit_guide(guide: Guide, parts: Sequence[DevPart], maker: InputMaker) -> Tensor:
    """Fits the guide's mixer to these batches of dev.

    Returns the mean log probability that the network alone gives the references' subwords.
    """
    samples: list[_Sample] = []
    for part in track(parts, "Fitting the guide"):
        samples.extend(_samples(guide, part, maker))
    choices = Shortlist(
        tokens=torch.cat([sample.choices.tokens for sample in samples]),
        log_probs=torch.cat([sample.choices.log_probs for sample in samples]),
        features=torch.cat([sample.choices.features for sample in samples]),
    )
    guide.mixer.fit(choices, torch.cat([sample.subwords for sample in samples]))
    return torch.cat([sample.log_probs for sample in samples]).mean()
