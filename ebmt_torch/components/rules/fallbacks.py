"""Options for single words: from the lexicon, or else a copy, or nothing.

An *option* offers the search a translation for a span of the input, and its *label* has the target
words and the features. The search needs an option for every word, but a word may have no rule of
its own. Then it gets its translations from the *lexicon*, the table of word translation
probabilities. A word that has none there, such as a new name, is copied. A word that the corpus
sometimes leaves without a link, such as "the", also gets an option that writes nothing.

`Matches` lists the spans that rules fit. `inputs` is a `Ragged`: the words of the whole batch in
one flat tensor of `values`, where `owner` is each word's sentence and `rank` its position there. A
*token* is an index into those, and `take(a, i)` is `a[i]`. The lexicon pairs an unlinked word with
NULL.
"""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.rules import Matches
from ebmt_torch.ops.ragged import Ragged, count_each, positions, take, where_true
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.text.vocabulary import NULL, is_copied

_LAST_RESORT = 100  # multiplies the cost of a fallback for a word that an added pair translates


def _single_words(inputs: Ragged, token: Tensor, labels: Labels) -> Options:
    """Make an option for each token, with its label."""
    spans = take(inputs.rank, token)[:, None] + positions(2, token)  # (position, position + 1)
    return Options.of_spans(take(inputs.owner, token), spans, labels)


def copy_options(inputs: Ragged, token: Tensor, cost: Tensor | float) -> Options:
    """Make an option that copies each token. `cost` is the value of the feature `copies`."""
    copies = take(copy_tokens(inputs.rank, inputs.values), token)
    labels = Labels.of(Ragged.from_lengths(copies, torch.ones_like(token)), copies=cost)
    return _single_words(inputs, token, labels)


def word_options(inputs: Ragged, matches: Matches, lexicon: Lexicon, first_added: int) -> Options:
    """Make sure that every word has a translation: from the lexicon, or else a copy of itself.

    A word that the corpus sometimes leaves untranslated may also be dropped.
    Words numbered `first_added` or higher came after training.
    """
    words = inputs.values
    # A word from a pair that the user added has rules that write its whole translation. The
    # language model would prefer a fallback that writes only part of it, so those cost far more.
    cost = torch.where(words >= first_added, _LAST_RESORT, 1)
    uncovered = _tokens_without_rules(inputs, matches)
    translations = lexicon.choices(take(words, uncovered))  # a row for each of those
    copied = take(uncovered, where_true(translations.lengths == 0))
    return Options.cat(
        [
            _lexicon_options(inputs, uncovered, translations, lexicon, cost),
            copy_options(inputs, copied, take(cost, copied)),
            _deletions(inputs, lexicon, cost),
        ]
    )


def _tokens_without_rules(inputs: Ragged, matches: Matches) -> Tensor:
    """Give the tokens that no rule matches on their own."""
    start = matches.bounds[:, 0]
    end = matches.bounds[:, -1]
    first_token = take(inputs.offsets, matches.sentence) + start
    covered = take(first_token, where_true(end - start == 1))
    return where_true(count_each(covered, len(inputs.values)) == 0)


def _lexicon_options(
    inputs: Ragged, tokens: Tensor, translations: Ragged, lexicon: Lexicon, cost: Tensor
) -> Options:
    """Make an option for each word in each token's row of `translations`."""
    token = take(tokens, translations.owner)
    source_word = take(inputs.values, token)
    target_given_source, source_given_target = lexicon(source_word, translations.values).T
    labels = Labels.of(
        Ragged.from_lengths(translations.values, torch.ones_like(token)),
        lexicon_entries=take(cost, token),
        target_given_source=target_given_source,
        lexical_target=target_given_source,
        lexical_source=source_given_target,
    )
    return _single_words(inputs, token, labels)


def _deletions(inputs: Ragged, lexicon: Lexicon, cost: Tensor) -> Options:
    """Make an option that writes nothing, for each word that the corpus has without a link."""
    words = inputs.values
    log_probs, was_unlinked = lexicon.look_up(words, torch.full_like(words, NULL))
    token = where_true(was_unlinked & ~is_copied(words))
    nothing_given_source, source_given_nothing = take(log_probs, token).T
    labels = Labels.of(
        Ragged.from_lengths(words[:0], torch.zeros_like(token)),
        deletions=take(cost, token),
        deletion_probability=nothing_given_source,
        lexical_source=source_given_nothing,
    )
    return _single_words(inputs, token, labels)
