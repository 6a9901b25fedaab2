"""Leaving out the options that would bring a stale word back, or lose a new one."""

import torch
from torch import Tensor

from ebmt_torch.components.faithfulness.differences import Differences
from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.ops.ragged import Ragged, positions, take, tally_of, where_true
from ebmt_torch.ops.segments import equal_ranges
from ebmt_torch.search.options import PHRASE, Options
from ebmt_torch.text.vocabulary import NULL, UNK

_OPTIONS_PER_STEP = 4096  # each takes a table of its input's words by its own


def _is_unfaithful(options: Options, differences: Differences, facts: WordFacts) -> Tensor:
    """For pairs of an option and a difference of its sentence."""
    place = positions(differences.words.shape[1], options.spans)
    inside = (place >= options.spans[:, :, :1]) & (place < options.spans[:, :, 1:])  # [O, 3, I]
    is_own = inside[:, 0] & ~inside[:, 1:].any(1)
    text = options.ids.padded().clamp(min=NULL)  # [O, L]
    affinity = facts.affinity(differences.words[:, :, None], text[:, None])  # [O, I, L]
    is_shown = (affinity > 0).any(2) | (text == UNK).any(1, keepdim=True)
    is_stale = (text[:, :, None] == differences.target[:, None]) & differences.is_stale[:, None]
    cause = (affinity * is_own[:, :, None]).amax(1)  # [O, L]
    is_unbidden = is_stale & (cause[:, :, None] <= differences.needed[:, None])
    is_lost = is_own & differences.is_new & ~is_shown
    return is_lost.any(1) | is_unbidden.flatten(1).any(1)


def faithful_options(
    options: Options, inputs: Ragged, differences: Differences, facts: WordFacts
) -> Options:
    """A word that would be left with no option of its own keeps those that it has."""
    option, pair = equal_ranges(differences.sentence, options.sentence)
    steps = zip(option.split(_OPTIONS_PER_STEP), pair.split(_OPTIONS_PER_STEP), strict=True)
    faults = [x[_is_unfaithful(options[x], differences[y], facts)] for x, y in steps]
    is_good = tally_of(torch.cat(faults), len(options)) == 0
    is_single = (options.end - options.start == 1) & (options.spans[:, 1, 1] == 0)
    if options.kinds is not None:
        is_single &= options.kinds[:, 0] == PHRASE
    token = take(inputs.offsets, options.sentence) + options.start
    is_bare = tally_of(token[is_single & is_good], len(inputs.values) + 1) == 0
    return options[where_true(is_good | (is_single & take(is_bare, token)))]
