"""Options from the pairs that were added after training."""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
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
    """Rules from so few pairs only count where the corpus is silent."""
    matches = added.match(inputs, max_span)
    known = trained.patterns.find(take(added.patterns.keys, matches.pattern))
    silent = (known < 0) | (trained.rule_counts(known.clamp(min=0)) == 0)
    return rule_options(inputs, matches[where_true(silent)], added)


def added_sentence_options(
    inputs: Ragged, added: AlignedCorpus, numbers: Tensor, sentence_ends: Tensor
) -> Options:
    """An added pair's whole translation, for each sentence of the input with just its words.

    `added` are the examples with these `numbers`, latest first.
    """
    words = inputs.values
    opens = inputs.rank == 0
    opens |= torch.isin(words.roll(1), sentence_ends)
    first = where_true(opens)
    pieces = Ragged.from_lengths(words, first.diff(append=inputs.offsets[-1:]))

    target = added.target
    usable = ~(added.stranded(0).sum() | added.stranded(1).sum())  # a literal must be on both sides
    keys, order = hash_rows(added.source)[usable].sort(stable=True)
    at = find_sorted(keys, hash_rows(pieces))
    piece = where_true(at >= 0)
    pair = where_true(usable)[order[at[piece]]]
    first = first[piece]

    outputs = target[pair]
    start = inputs.rank[first]
    width = pieces.lengths[piece]
    copies = copy_tokens(
        start[outputs.owner] + target.with_values(added.origins)[pair].values, outputs.values
    )
    outputs = outputs.with_values(torch.where(is_literal(outputs.values), copies, outputs.values))
    labels = Labels.of(outputs, added_sentences=width + outputs.lengths).cut_from(numbers[pair])
    return Options.of_spans(inputs.owner[first], torch.stack([start, start + width], 1), labels)
