"""Tree-string correspondences: rules whose source, and each of whose slots, is a tree node.

A *slot* is a gap in a rule. Each rule keeps a few of the places in the corpus that it was cut from,
and a use of it is compared with those: by the labels of the nodes, by the head words of the slots,
and by the words on either side. These seven numbers are a place's *traits*. The collocation paper
(Liu, Li, Liu and Wang, 2012) does not give its matching formulas, so these are a reconstruction.

Say that "buys X" was cut from "Tom (VP buys (NP cars)) today", and is used in "Ann (VP buys (NP red
cars)) today". No label differs, so `tree_match` is 0. The slot's head is "cars" in both, so
`slot_heads` is 1. One neighbour of two is the same, so `context_similarity` is 0.5.

A `RuleTable` holds rules with their probabilities, and a `RuleCounter` cuts them from an aligned
corpus. A `Ragged` is a flat tensor of `values` that is cut into rows; `owner` is each value's row.
`take(a, i)` is `a[i]`, and `pack` makes one key of two numbers.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import SOURCE, RuleConfig
from ebmt_torch.models.grammar.rule_counts import RuleCounter
from ebmt_torch.models.grammar.rules import RuleTable
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, expand, take
from ebmt_torch.ops.segments import segment_max
from ebmt_torch.ops.tables import RaggedTable, find_sorted, lookup
from ebmt_torch.text.vocabulary import BOS, EOS

FIELD = 1 << 15  # the base in which a node's four numbers share one int64
_PLACES_PER_RULE = 8  # of the corpus, that a use of the rule is compared with
# The columns of `Trees.traits`.
_LABELS = slice(0, 3)  # of the rule's node, and of its two slots
_SLOT_HEADS = slice(3, 5)
_NEIGHBOURS = slice(5, 7)  # the words just left and right of the rule
_TRAITS = 7


def packed_node(start: int, end: int, head: int, label: int) -> int:
    """Write a node's four numbers as the digits of one, in base FIELD."""
    return ((start * FIELD + end) * FIELD + head) * FIELD + label


@dataclass(frozen=True)
class Trees:
    """The parse trees of some sentences."""

    words: Ragged
    nodes: Ragged  # a row for each sentence: its `packed_node`s, sorted

    @cached_property
    def _span_keys(self) -> Tensor:
        """Each node's sentence, start and end, as one sorted key."""
        return pack(self.nodes.owner, self.nodes.values // FIELD**2)

    def find(self, sentence: Tensor, spans: Tensor) -> Tensor:
        """Give the node over each span [..., 2], or -1."""
        keys = pack(sentence, spans[..., 0].long() * FIELD + spans[..., 1])
        return find_sorted(self._span_keys, keys)

    def has_node(self, sentence: Tensor, spans: Tensor) -> Tensor:
        """Say whether each span [..., 2] is a node."""
        return self.find(sentence, spans) >= 0

    def traits(self, sentence: Tensor, spans: Tensor) -> Tensor:
        """Give the traits [N, 7] of N rules, from the spans [N, 3, 2] of each and of its slots.

        A missing slot has -1 for its label and for its head word.
        """
        text = self.words.wrap(BOS, EOS)  # so that every span has a word on both sides
        first_word = take(text.offsets, sentence)[:, None] + 1
        node = self.find(sentence[:, None], spans)  # [N, 3]
        packed = lookup(self.nodes.values, node, 0)
        labels = packed % FIELD
        head_words = text.values[first_word + packed // FIELD % FIELD]
        inside = torch.cat([labels, head_words[:, 1:]], 1)  # [N, 5]
        is_missing = torch.cat([node, node[:, 1:]], 1) < 0
        inside = inside.masked_fill(is_missing, -1)
        neighbours = text.values[first_word + spans[:, 0] + spans.new_tensor([-1, 0])]  # [N, 2]
        return torch.cat([inside, neighbours], 1)


class FragmentTable(RuleTable):
    """A rule table whose rules also remember the tree contexts that they were cut from."""

    def __init__(self, config: RuleConfig) -> None:
        super().__init__(config)
        self.places = RaggedTable(torch.int32)  # by rule: the traits of each place, end to end

    @torch.no_grad()
    def fit_trees(self, corpus: AlignedCorpus, lexicon: Lexicon, nodes: Ragged) -> None:
        """Cut the rules that fit the trees of the corpus' sources. `nodes` are as in `Trees`."""
        trees = Trees(corpus.source, nodes)
        counted = RuleCounter(
            corpus, lexicon, self.config, (), trees.has_node, _PLACES_PER_RULE
        ).count()
        self._store(corpus, counted)
        places = counted.places
        traits = trees.traits(places.pair.long(), places.spans[:, :, SOURCE].long())
        lengths = _TRAITS * counted.place_counts.long()
        self.places.store(Ragged.from_lengths(traits.flatten(), lengths))

    def compare(self, rule: Tensor, traits: Tensor) -> dict[str, Tensor]:
        """Score N uses of rules, which have these traits [N, 7], against the rules' places.

        Each of the three features takes its best value over a rule's places.
        """
        places = self.places[rule]
        use, _ = expand(places.lengths // _TRAITS)  # one for each pair of a use and a place
        wanted = take(traits, use)
        is_same = (places.values.view(-1, _TRAITS) == wanted) & (wanted >= 0)
        same = is_same.float()
        label_count = (wanted[:, _LABELS] >= 0).sum(1)
        scores = {
            "tree_match": same[:, _LABELS].sum(1) - label_count,  # minus the labels that differ
            "slot_heads": same[:, _SLOT_HEADS].sum(1),
            "context_similarity": same[:, _NEIGHBOURS].mean(1),
        }
        return {name: segment_max(score, use, len(rule)) for name, score in scores.items()}
