"""Leaving out the options that would bring a stale word back, or lose a new one.

An *option* is a translation that the search is offered for a span of the input, perhaps with gaps
that other options fill. Take the input "Tom sells cars", and the similar stored example "Tom buys
cars / Tom achète des voitures". "Sells" is *new*, as the example lacks it. "Achète" is *stale*, as
it translates a word that the input lacks. So an option that covers "sells" must write a translation
of it, and one may write "achète" only if its own source words call for that.

`Differences` marks the new and the stale words, with a row for each pair of an input and an
example. The *affinity* of a source word and a target word is above 0 if they translate each other.
A word that an option copies from the input shows as UNK. `take(a, i)` is `a[i]`.

Shapes: O options of up to L words; I words of an input; J words of an example's target.
"""

import torch
from torch import Tensor

from ebmt_torch.components.faithfulness.differences import Differences
from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.ops.ragged import Ragged, count_each, positions, take, where_true
from ebmt_torch.ops.segments import equal_ranges
from ebmt_torch.search.options import PHRASE, Options
from ebmt_torch.text.vocabulary import NULL, UNK

_OPTIONS_PER_STEP = 4096  # bounds the memory, as each option takes a table [I, L]


def _is_unfaithful(options: Options, differences: Differences, facts: WordFacts) -> Tensor:
    """Judge O options, each by one row of `differences` that is about its sentence."""
    position = positions(differences.words.shape[1], options.spans)
    # [O, 3, I]: within the option's span, and within each of its gaps
    is_inside = (position >= options.spans[:, :, :1]) & (position < options.spans[:, :, 1:])
    is_translated = is_inside[:, 0] & ~is_inside[:, 1:].any(1)  # [O, I]
    text = options.ids.padded().clamp(min=NULL)  # [O, L]; a gap counts as padding
    affinity = facts.affinity(differences.words[:, :, None], text[:, None])  # [O, I, L]

    # A new word is lost if the option writes no translation of it, and no copy either.
    has_copy = (text == UNK).any(1, keepdim=True)
    is_shown = (affinity > 0).any(2) | has_copy
    is_lost = is_translated & differences.is_new & ~is_shown

    # A stale word may be written only if one of the option's own source words calls for it.
    is_same = text[:, :, None] == differences.target[:, None]  # [O, L, J]
    is_stale = is_same & differences.is_stale[:, None]
    best_cause = (affinity * is_translated[:, :, None]).amax(1)  # [O, L]
    is_uncaused = is_stale & (best_cause[:, :, None] <= differences.needed[:, None])
    return is_lost.any(1) | is_uncaused.flatten(1).any(1)


def faithful_options(
    options: Options, inputs: Ragged, differences: Differences, facts: WordFacts
) -> Options:
    """Take out the options that go against any of the differences of their sentence.

    But a word that would be left with no option of its own keeps those that it has.
    """
    option, difference = equal_ranges(differences.sentence, options.sentence)  # pairs by sentence
    steps = zip(option.split(_OPTIONS_PER_STEP), difference.split(_OPTIONS_PER_STEP), strict=True)
    unfaithful = []
    for some_options, their_differences in steps:
        is_bad = _is_unfaithful(options[some_options], differences[their_differences], facts)
        unfaithful.append(some_options[is_bad])
    is_faithful = count_each(torch.cat(unfaithful), len(options)) == 0

    is_single_word = (options.end - options.start == 1) & (options.spans[:, 1, 1] == 0)  # no gap
    if options.kinds is not None:
        is_single_word &= options.kinds[:, 0] == PHRASE
    token = take(inputs.offsets, options.sentence) + options.start  # among the batch's words
    has_none_left = count_each(token[is_single_word & is_faithful], len(inputs.values) + 1) == 0
    is_last_resort = is_single_word & take(has_none_left, token)
    return options[where_true(is_faithful | is_last_resort)]
