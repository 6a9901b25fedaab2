"""Asking the network whether a candidate translates the input, or rather its nearest example.

An *example* is a stored sentence pair, and a system that reuses one may copy too much of it. The
source of a very near example is the input's *rival*. A candidate's *contrast* is log p(candidate |
input) - log p(candidate | rival), so it is high if the candidate fits the input better. With
made-up numbers, for the input "she is here" and the rival "he is here":

    candidate       given the input   given the rival   contrast   verdict
    elle est ici    -1                -7                 6         stays, and is sure
    il est ici      -5                -1                -4         must go

Word alignments cannot catch this if the stored pairs translate "she" only as "il" (he).

A `NetworkBatch` has the network, each input's text (in `spellings`) and its rivals. A `Ragged`
holds rows of subwords without padding, and `take(values, index)` is `values[index]`.
"""

from typing import NamedTuple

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
_RIVALS = 3  # the most rivals that are tried, if several examples tie for nearest
_ROWS_PER_STEP = 16  # pairs that are scored at once; few, as each subword needs all V logits


class Verdicts(NamedTuple):
    """What the contrast says of each of C candidates."""

    may_stay: Tensor  # [C]
    is_sure: Tensor  # [C]: whether it surely translates the input, and not the rival


def _log_probabilities(network: Network, inputs: Rows, outputs: Rows) -> Tensor:
    """Gives the network's log p(output | input) for each pair."""
    sums = []
    for start in range(0, len(inputs), _ROWS_PER_STEP):
        step = slice(start, start + _ROWS_PER_STEP)
        subwords = Ragged.from_lists(outputs[step], network.device)
        log_probs = network.logits(inputs[step], outputs[step]).float().log_softmax(1)  # [N, V]
        subword_scores = log_probs.gather(1, subwords.values[:, None])[:, 0]  # [N]
        sums.append(subwords.with_values(subword_scores).sum())  # a sum for each output
    return torch.cat(sums)


def _contrasts(prepared: NetworkBatch, sentence: Tensor, outputs: Ragged, plain: Tensor) -> Tensor:
    """[C]: each candidate's least contrast over the rivals of its input, or 0 if that has none."""
    network = prepared.network
    rivals = prepared.rivals()

    # There is one comparison for each candidate and each rival of its input.
    candidate_numbers = []
    input_texts = []
    rival_texts = []
    for candidate_number, sentence_number in enumerate(sentence.tolist()):
        for rival_text in rivals[sentence_number][:_RIVALS]:
            candidate_numbers.append(candidate_number)
            input_texts.append(prepared.spellings[sentence_number].text)
            rival_texts.append(rival_text)
    contrast = torch.zeros_like(plain)
    if not candidate_numbers:
        return contrast

    candidate = sentence.new_tensor(candidate_numbers)
    compared = outputs[candidate].tolist()
    if prepared.is_plain:
        given_input = take(plain, candidate)
    else:
        # The search's input also showed examples or draft translations, so `plain` favours a copy
        # of those. The candidates are scored again, given the source alone.
        given_input = _log_probabilities(network, network.inputs(input_texts), compared).to(plain)
    given_rival = _log_probabilities(network, network.inputs(rival_texts), compared).to(plain)
    contrast.scatter_reduce_(0, candidate, given_input - given_rival, "amin", include_self=False)
    return contrast


def verdicts(prepared: NetworkBatch, sentence: Tensor, outputs: Ragged, plain: Tensor) -> Verdicts:
    """Judges the C candidates `outputs`, each of which translates a `sentence` [C] of the batch.

    A candidate must go if it fits the rival better than the input, or if its contrast is far below
    that of another candidate. `plain` [C] is the network's log probability of each, unguided.
    """
    contrast = _contrasts(prepared, sentence, outputs, plain)
    best_by_sentence = segment_max(contrast, sentence, len(prepared.spellings))
    best = take(best_by_sentence, sentence)  # [C]
    is_sure = contrast >= (_SURE_SHARE * best).clamp(min=_SURE_CONTRAST)
    least_allowed = torch.minimum(best - _SLACK, best / 2).clamp(min=_LEAST_CONTRAST)
    all_fit_rival = best < 0  # then the contrast cannot choose, and all stay
    return Verdicts((contrast >= least_allowed) | all_fit_rival, is_sure)
