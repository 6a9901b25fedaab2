"""Leaving out the options that would bring a stale word back, or lose a new one.

An *option* is a translation that the search is offered for a span of the input, perhaps with gaps
that other options fill. Take the input "Tom sells cars", and the similar stored example "Tom buys
cars / Tom achète des voitures". "Sells" is *new*, as the example lacks it. "Achète" is *stale*, as
it translates a word that the input lacks. So an option that covers "sells" must write a translation
of it, and one may write "achète" only if its own source words call for that.

`Differences` marks the new and the stale words, with a row for each pair of an input and an
example. The *affinity* of a source word and a target word is above 0 if they translate each other.
A word that an option copies from the input shows as UNK. `take(a, i)` is `a[i]`, `cells(a, i, j)`
is `a[i, j]`, and `expand([2, 1])` gives the indices of two nested loops: [0, 0, 1] and [0, 1, 0].

Shapes: O options; P rows of differences; J words of an example's target.
"""

import torch
from torch import Tensor

from ebmt_torch.components.faithfulness.differences import Differences
from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.ops.ragged import Ragged, cells, count_each, expand, take, where_true
from ebmt_torch.ops.segments import equal_ranges, segment_max
from ebmt_torch.search.options import PHRASE, Options
from ebmt_torch.text.vocabulary import NULL, UNK

_OPTIONS_PER_STEP = 1 << 14  # bounds the memory, as each word of an option takes a row [J]


def _is_unfaithful(
    options: Options, difference: Tensor, differences: Differences, facts: WordFacts
) -> Tensor:
    """Judge O options, each by the row `difference` [O] of `differences`, on its own sentence."""
    # The N source words that the options translate: those within the span, but not within a gap.
    source_option, offset = expand(options.end - options.start)
    position = take(options.start, source_option) + offset
    gaps = take(options.spans[:, 1:], source_option)  # [N, 2 gaps, start and end]
    is_in_gap = (position[:, None] >= gaps[:, :, 0]) & (position[:, None] < gaps[:, :, 1])
    translated = where_true(~is_in_gap.any(1))
    source_option = take(source_option, translated)
    position = take(position, translated)
    source_difference = take(difference, source_option)
    source_word = cells(differences.words, source_difference, position)

    # Each of those meets each of the M words that its option writes. A gap counts as padding.
    text = options.ids
    target_word = text.values.clamp(min=NULL)  # [M]
    source, rank = expand(take(text.lengths, source_option))
    target = take(take(text.offsets, source_option), source) + rank
    affinity = facts.affinity(take(source_word, source), take(target_word, target))

    # A new word is lost if the option writes no translation of it, and no copy either.
    has_copy = text.with_values((target_word == UNK).long()).sum() > 0
    is_shown = segment_max(affinity, source, len(source_word)) > 0
    is_shown |= take(has_copy, source_option)
    is_lost = cells(differences.is_new, source_difference, position) & ~is_shown

    # A stale word may be written only if one of the option's own source words calls for it.
    best_cause = segment_max(affinity, target, len(target_word)).clamp(min=0)  # [M]
    target_difference = take(difference, text.owner)
    stale_words = differences.target.masked_fill(~differences.is_stale, -1)  # [P, J]
    is_stale = take(stale_words, target_difference) == target_word[:, None]  # [M, J]
    stale, place = is_stale.nonzero().T
    needed = cells(differences.needed, take(target_difference, stale), place)
    uncaused = stale[take(best_cause, stale) <= needed]

    at_fault = torch.cat([source_option[is_lost], take(text.owner, uncaused)])
    return count_each(at_fault, len(options)) > 0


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
        is_bad = _is_unfaithful(options[some_options], their_differences, differences, facts)
        unfaithful.append(some_options[is_bad])
    is_faithful = count_each(torch.cat(unfaithful), len(options)) == 0

    is_single_word = (options.end - options.start == 1) & (options.spans[:, 1, 1] == 0)  # no gap
    if options.kinds is not None:
        is_single_word &= options.kinds[:, 0] == PHRASE
    token = take(inputs.offsets, options.sentence) + options.start  # among the batch's words
    has_none_left = count_each(token[is_single_word & is_faithful], len(inputs.values) + 1) == 0
    is_last_resort = is_single_word & take(has_none_left, token)
    return options[where_true(is_faithful | is_last_resort)]
