"""Options for single words: from the lexicon, or else a copy, or nothing."""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.rules import Matches
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.text.vocabulary import NULL, is_copied

_LAST_RESORT = 100


def _single_words(inputs: Ragged, token: Tensor, labels: Labels) -> Options:
    """Options with a label each, for the tokens `inputs.values[token]`."""
    return Options.of_spans(
        inputs.owner[token], inputs.rank[token, None] + positions(2, token), labels
    )


def word_options(inputs: Ragged, matches: Matches, lexicon: Lexicon, first_added: int) -> Options:
    """Make sure that every word has a translation: from the lexicon, or else a copy of itself.

    A word that the corpus sometimes leaves untranslated may also be dropped.
    Words numbered `first_added` or higher came after training.
    """
    words = inputs.values
    # An added word has rules that keep its translation whole. The LM would prefer a piece of it.
    cost = torch.where(words >= first_added, _LAST_RESORT, 1)
    start, end = matches.bounds[:, 0], matches.bounds[:, -1]
    has_rule = torch.zeros_like(words, dtype=torch.bool)
    has_rule[(take(inputs.offsets, matches.sentence) + start)[end - start == 1]] = True

    bare = where_true(~has_rule)
    entries = lexicon.translations[words[bare]]
    token = bare[entries.owner]
    forth, back = lexicon(words[token], entries.values).T
    from_lexicon = Labels.of(
        Ragged.from_lengths(entries.values, torch.ones_like(token)),
        lexicon_entries=cost[token],
        target_given_source=forth,
        lexical_target=forth,
        lexical_source=back,
    )

    copied = bare[entries.lengths == 0]
    tokens = copy_tokens(inputs.rank[copied], words[copied])
    copies = Labels.of(Ragged.from_lengths(tokens, torch.ones_like(copied)), copies=cost[copied])

    null = torch.full_like(words, NULL)
    dropped = where_true((lexicon.pairs.find(pack(words, null)) >= 0) & ~is_copied(words))
    chance, back = lexicon(words[dropped], null[dropped]).T
    nothing = Ragged.from_lengths(words[:0], torch.zeros_like(dropped))
    drops = Labels.of(
        nothing, deletions=cost[dropped], deletion_probability=chance, lexical_source=back
    )
    return Options.cat(
        [
            _single_words(inputs, token, from_lexicon),
            _single_words(inputs, copied, copies),
            _single_words(inputs, dropped, drops),
        ]
    )
