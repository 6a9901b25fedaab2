"""Options from the pairs that were added after training."""

import torch
from torch import Tensor

from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.models.rules import RuleTable
from ebmt_torch.ops.hashing import hash_rows, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens, rule_options
from ebmt_torch.text.vocabulary import is_literal


def added_rule_options(
    inputs: Ragged, added: RuleTable, trained: RuleTable, max_span: int
) -> Options:
    """Rules from so few pairs only count where the corpus is silent."""
    matches = added.match(inputs, max_span)
    known = trained.patterns.find(take(added.patterns.keys, matches.pattern))
    silent = (known < 0) | (trained.rule_counts(known.clamp(min=0)) == 0)
    return rule_options(inputs, matches[where_true(silent)], added)


def added_sentence_options(inputs: Ragged, added: AlignedCorpus, sentence_ends: Tensor) -> Options:
    """An added pair's whole translation, for each sentence of the input with just its words.

    `added` are the first examples of the index, latest first.
    """
    words, opens = inputs.values, inputs.rank == 0
    opens |= torch.isin(words.roll(1), sentence_ends)
    first = where_true(opens)
    pieces = Ragged.from_lengths(words, first.diff(append=inputs.offsets[-1:]))

    (i, j), target = added.tokens(), added.target
    usable = torch.ones_like(target.lengths, dtype=torch.bool)
    for side, linked in ((added.source, i), (target, j)):  # a literal must have its twin
        alone = torch.bincount(linked, minlength=len(side.values)) == 0
        usable &= side.filter(alone & is_literal(side.values)).lengths == 0
    keys, order = hash_rows(added.source)[usable].sort(stable=True)
    wanted = hash_rows(pieces)
    at = torch.searchsorted(keys, wanted)
    piece = where_true(lookup(keys, at, 0) == wanted)
    pair, first = where_true(usable)[order[at[piece]]], first[piece]

    twins = torch.zeros_like(target.values).index_copy(0, j, unpack(added.links.values)[0])
    outputs, start, width = target[pair], inputs.rank[first], pieces.lengths[piece]
    copies = copy_tokens(
        start[outputs.owner] + target.with_values(twins)[pair].values, outputs.values
    )
    outputs = outputs.with_values(torch.where(is_literal(outputs.values), copies, outputs.values))
    spans = pair.new_zeros(len(pair), 3, 2)
    spans[:, 0] = torch.stack([start, start + width], 1)
    labels = Labels.of(outputs, added_sentences=width + outputs.lengths).cut_from(pair)
    return Options(inputs.owner[first], spans, positions(len(pair), pair), labels)
