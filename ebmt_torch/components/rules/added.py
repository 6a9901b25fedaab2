"""Options from the pairs that a user has added after training.

An *option* offers the search a translation for a span of the input, and its *label* has the target
words and the features. An added pair gives rules, as any pair of the corpus does. A rule's
*pattern* is its source side. And where a sentence of the input has just the words of the pair's
source, the pair's whole translation is one option too.

A *literal*, such as a number, is known only by its kind, and is copied from the input. So the added
pair "Wait 5 days. / Attendez 5 jours." also gives "Attendez 9 jours." for "Wait 9 days."

A `Ragged` is a flat tensor of `values` that is cut into rows; `owner` is each value's row, and
`rank` its position there. `take(a, i)` is `a[i]`. `hash_rows` gives a key for each row, and
`find_sorted` finds keys, or gives -1.
"""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.grammar.extraction import SOURCE, TARGET
from ebmt_torch.models.grammar.rules import RuleTable
from ebmt_torch.ops.hashing import hash_rows
from ebmt_torch.ops.ragged import Ragged, take, where_true
from ebmt_torch.ops.tables import find_sorted
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.search.rule_options import rule_options
from ebmt_torch.text.vocabulary import is_literal


def added_rule_options(
    inputs: Ragged, added: RuleTable, trained: RuleTable, max_span: int
) -> Options:
    """Offer the added rules whose source the trained table has no rule for.

    Rules from so few pairs have poor probabilities, so they only count where the corpus is silent.
    """
    matches = added.match(inputs, max_span)
    trained_pattern = trained.patterns.find(take(added.patterns.keys, matches.pattern))
    is_unknown = trained_pattern < 0
    has_no_rules = trained.rule_counts(trained_pattern.clamp(min=0)) == 0  # it is only a prefix
    return rule_options(inputs, matches[where_true(is_unknown | has_no_rules)], added)


def added_sentence_options(
    inputs: Ragged, added: AlignedCorpus, numbers: Tensor, sentence_ends: Tensor
) -> Options:
    """Offer an added pair's whole translation, for each sentence of an input with just its words.

    `added` are the examples with these `numbers`, latest first. An input may hold several
    sentences, each of which ends with one of the words `sentence_ends`.
    """
    words = inputs.values
    starts_sentence = inputs.rank == 0
    starts_sentence |= torch.isin(words.roll(1), sentence_ends)
    first_token = where_true(starts_sentence)
    sentences = Ragged.from_lengths(words, first_token.diff(append=inputs.offsets[-1:]))

    # A literal, such as a number, is copied. So a pair is of no use if it has one with no link.
    unlinked_literals = added.stranded(SOURCE).sum() | added.stranded(TARGET).sum()
    is_usable = ~unlinked_literals
    # The sort is stable, so of several pairs with one source, the latest is found.
    keys, order = hash_rows(added.source)[is_usable].sort(stable=True)
    place = find_sorted(keys, hash_rows(sentences))
    matched = where_true(place >= 0)
    pair = where_true(is_usable)[order[place[matched]]]
    first_token = first_token[matched]
    start = inputs.rank[first_token]
    width = sentences.lengths[matched]

    outputs = added.target[pair]
    linked_position = added.target.with_values(added.origins)[pair].values  # in the pair's source
    copies = copy_tokens(start[outputs.owner] + linked_position, outputs.values)
    outputs = outputs.with_values(torch.where(is_literal(outputs.values), copies, outputs.values))
    labels = Labels.of(outputs, added_sentences=width + outputs.lengths).cut_from(numbers[pair])
    spans = torch.stack([start, start + width], 1)
    return Options.of_spans(inputs.owner[first_token], spans, labels)
