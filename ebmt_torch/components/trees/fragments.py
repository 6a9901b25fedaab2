"""Tree-string correspondences: rules whose source, and each of whose slots, is a tree node.

The collocation paper does not give its matching formulas, so these are a reconstruction. Each
rule keeps a few of the places it was cut from, and a use of it is compared with those.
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
_TRAITS = 7  # the columns of `Trees.traits`


@dataclass(frozen=True)
class Trees:
    """Each sentence's sorted nodes. Start, end, head and label are digits in base FIELD."""

    words: Ragged
    nodes: Ragged

    @cached_property
    def _keys(self) -> Tensor:
        return pack(self.nodes.owner, self.nodes.values // FIELD**2)

    def find(self, sentence: Tensor, spans: Tensor) -> Tensor:
        """The node over each span [..., 2], or -1."""
        keys = pack(sentence, spans[..., 0].long() * FIELD + spans[..., 1])
        return find_sorted(self._keys, keys)

    def traits(self, sentence: Tensor, spans: Tensor) -> Tensor:
        """[N, 7], for spans [N, 3, 2] of a rule and its slots; -1 for a missing slot.

        The three labels, the slots' head words, and the words just left and right of the rule.
        """
        text = self.words.wrap(BOS, EOS)
        node = self.find(sentence[:, None], spans)
        values = lookup(self.nodes.values, node, 0)
        first = take(text.offsets, sentence)[:, None] + 1
        inside = torch.cat([values % FIELD, text.values[first + values // FIELD % FIELD][:, 1:]], 1)
        inside = inside.masked_fill(torch.cat([node, node[:, 1:]], 1) < 0, -1)
        around = text.values[first + spans[:, 0] + spans.new_tensor([-1, 0])]
        return torch.cat([inside, around], 1)


class FragmentTable(RuleTable):
    """A rule table whose rules also remember the tree contexts that they were cut from."""

    def __init__(self, config: RuleConfig) -> None:
        super().__init__(config)
        self.places = RaggedTable(torch.int32)  # by rule: the traits of each place, end to end

    @torch.no_grad()
    def fit_trees(self, corpus: AlignedCorpus, lexicon: Lexicon, nodes: Ragged) -> None:
        trees = Trees(corpus.source, nodes)
        counted = RuleCounter(
            corpus,
            lexicon,
            self.config,
            (),
            lambda *span: trees.find(*span) >= 0,
            _PLACES_PER_RULE,
        ).count()
        self._store(corpus, counted)
        found = counted.places
        traits = trees.traits(found.pair.long(), found.spans[:, :, SOURCE].long())
        self.places.store(
            Ragged.from_lengths(traits.flatten(), _TRAITS * counted.place_counts.long())
        )

    def compare(self, rule: Tensor, traits: Tensor) -> dict[str, Tensor]:
        """How well each use of a rule agrees with the most alike of the rule's places."""
        places = self.places[rule]
        use = expand(places.lengths // _TRAITS)[0]
        wanted = take(traits, use)
        same = ((places.values.view(-1, _TRAITS) == wanted) & (wanted >= 0)).float()
        scores = {
            "tree_match": same[:, :3].sum(1) - (wanted[:, :3] >= 0).sum(1),
            "slot_heads": same[:, 3:5].sum(1),
            "context_similarity": same[:, 5:].mean(1),
        }
        return {name: segment_max(score, use, len(rule)) for name, score in scores.items()}
