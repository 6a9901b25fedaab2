"""How the words around a source word shift its translation.

"Take" is usually 拿, "hold", but beside "picture" it is 拍, "shoot".

A word's *collocates* are the other words of its sentence that it goes with most strongly, and r is
that strength, from 0 to 1. A *context* is a word with one of its collocates. Training counts the
target words that each context links to. Those counts are then mixed with the plain lexicon:

    p(target | context) = (count(context, target) + 2 p(target | word)) / (count(context) + 2)

A word's contexts are averaged, each with the square root of its r as its weight.

A `Ragged` is a flat tensor of `values` that is cut into rows, one for each sentence. A `KeyIndex`
maps integer keys to row numbers, or to -1, and `pack` makes one key of two ids. `take(a, i)` is
`a[i]`, and `segment_sum(x, group, n)` adds up `x` in each of n groups.
"""

import torch
from torch import Tensor, nn

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, expand, take, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup

_COLLOCATES = 4  # of each word, strongest first
_PRIOR_COUNT = 2.0  # the weight of the plain lexicon, in sightings
_FLOOR = 0.01  # added to both probabilities, so that an unlikely word gets no large ratio


def _contexts(sentences: Ragged, model: CollocationModel) -> tuple[Tensor, Tensor]:
    """Give the keys of each word's contexts, and their r. Both are [tokens, _COLLOCATES]."""
    collocates, strengths = model.strongest(sentences, _COLLOCATES)
    return pack(sentences.values[:, None], collocates), strengths


class CollocateLexicon(Resizable):
    """Counts of (source word, its collocate, target word). Liu et al. (2012) have no such model."""

    def __init__(self) -> None:
        super().__init__()
        self.contexts = KeyIndex()
        self.triples = KeyIndex()  # (context's row, target word)
        self.context_counts: Tensor = nn.Buffer(torch.zeros(0))
        self.triple_counts: Tensor = nn.Buffer(torch.zeros(0))

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, collocations: CollocationModel) -> None:
        """Count the links of each context, in all and by target word."""
        keys, strengths = _contexts(corpus.source, collocations)
        self.contexts.store(keys[strengths > 0].unique())
        context = self.contexts.find(keys).masked_fill(strengths == 0, -1)  # [tokens, _COLLOCATES]
        source_token, target_token = corpus.tokens  # the two ends of each link

        # A word without links counts once too, as a use that gives no target word.
        link_counts = torch.bincount(source_token, minlength=len(keys)).clamp(min=1)
        link_counts = link_counts[:, None].expand_as(context)
        is_context = context >= 0
        self.context_counts = segment_sum(
            link_counts[is_context].float(), context[is_context], len(self.contexts)
        )

        context = context[source_token]  # now [links, _COLLOCATES]
        triples = pack(context, corpus.target.values[target_token, None])[context >= 0]
        triples, counts = triples.unique(return_counts=True)
        self.triples.store(triples)
        self.triple_counts = counts.float()

    def forward(
        self,
        inputs: Ragged,
        sentence: Tensor,
        word: Tensor,
        lexicon: Lexicon,
        collocations: CollocationModel,
    ) -> Tensor:
        """Give the log of the factor by which collocates make each target `word` [N] likelier.

        `sentence` [N] is the input that each is to translate.
        """
        keys, strengths = _contexts(inputs, collocations)
        context = self.contexts.find(keys)  # [tokens, _COLLOCATES]; -1 for one that is unknown
        sightings = lookup(self.context_counts, context, 0)
        weights = strengths.clamp(min=1e-12).sqrt() * (context >= 0) * (strengths > 0)
        weights = weights / (weights.sum(1, keepdim=True) + 1e-9)
        weight_of_sighting = weights / (sightings + _PRIOR_COUNT)
        plain_weight = 1 - (weight_of_sighting * sightings).sum(1)  # [tokens]

        # Pair each of the N queries with each token of its input, if the lexicon links the two.
        query, position = expand(take(inputs.lengths, sentence))
        token = take(take(inputs.offsets, sentence), query) + position
        word = take(word, query)
        log_probs, is_linked = lexicon.look_up(take(inputs.values, token), word)
        linked = where_true(is_linked)
        query = take(query, linked)
        token = take(token, linked)
        word = take(word, linked)
        plain_prob = take(log_probs[:, 0].exp(), linked)

        triple = self.triples.find(pack(take(context, token), word[:, None]))
        counts = lookup(self.triple_counts, triple, 0)  # [pairs, _COLLOCATES]
        from_lexicon = plain_prob * take(plain_weight, token)
        from_contexts = (counts * take(weight_of_sighting, token)).sum(1)
        before = segment_sum(plain_prob, query, len(sentence)) + _FLOOR
        after = segment_sum(from_lexicon + from_contexts, query, len(sentence)) + _FLOOR
        return (after / before).log()
