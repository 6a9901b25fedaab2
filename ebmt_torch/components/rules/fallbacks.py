"""Options for single words: from the lexicon, or else a copy, or nothing."""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.rules import Matches
from ebmt_torch.ops.ragged import Ragged, positions, take, tally_of, where_true
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.text.vocabulary import NULL, is_copied

_LAST_RESORT = 100  # multiplies the cost of a fallback for a word that an added pair translates


def _single_words(inputs: Ragged, token: Tensor, labels: Labels) -> Options:
    """Options with a label each, for the tokens `inputs.values[token]`."""
    return Options.of_spans(
        take(inputs.owner, token), take(inputs.rank, token)[:, None] + positions(2, token), labels
    )


def copy_options(inputs: Ragged, token: Tensor, cost: Tensor | float) -> Options:
    tokens = take(copy_tokens(inputs.rank, inputs.values), token)
    labels = Labels.of(Ragged.from_lengths(tokens, torch.ones_like(token)), copies=cost)
    return _single_words(inputs, token, labels)


def word_options(inputs: Ragged, matches: Matches, lexicon: Lexicon, first_added: int) -> Options:
    """Make sure that every word has a translation: from the lexicon, or else a copy of itself.

    A word that the corpus sometimes leaves untranslated may also be dropped.
    Words numbered `first_added` or higher came after training.
    """
    words = inputs.values
    # An added word has rules that keep its translation whole. The LM would prefer a piece of it.
    cost = torch.where(words >= first_added, _LAST_RESORT, 1)
    start = matches.bounds[:, 0]
    end = matches.bounds[:, -1]
    single = take(take(inputs.offsets, matches.sentence) + start, where_true(end - start == 1))
    bare = where_true(tally_of(single, len(words)) == 0)

    entries = lexicon.choices(take(words, bare))
    token = take(bare, entries.owner)
    forth, back = lexicon(take(words, token), entries.values).T
    from_lexicon = Labels.of(
        Ragged.from_lengths(entries.values, torch.ones_like(token)),
        lexicon_entries=take(cost, token),
        target_given_source=forth,
        lexical_target=forth,
        lexical_source=back,
    )

    copied = take(bare, where_true(entries.lengths == 0))

    alone, is_known = lexicon.look_up(words, torch.full_like(words, NULL))
    dropped = where_true(is_known & ~is_copied(words))
    prob, back = take(alone, dropped).T
    nothing = Ragged.from_lengths(words[:0], torch.zeros_like(dropped))
    drops = Labels.of(
        nothing, deletions=take(cost, dropped), deletion_probability=prob, lexical_source=back
    )
    return Options.cat(
        [
            _single_words(inputs, token, from_lexicon),
            copy_options(inputs, copied, take(cost, copied)),
            _single_words(inputs, dropped, drops),
        ]
    )
