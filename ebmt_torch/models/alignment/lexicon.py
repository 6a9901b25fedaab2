"""Word translation probabilities from link counts (eq. 11 of the collocation paper)."""

import torch
from torch import Tensor, nn

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.counting import KeyCounter
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import own_share
from ebmt_torch.ops.ragged import Ragged, expand
from ebmt_torch.ops.segments import segment_sum, top_per_segment
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, lookup
from ebmt_torch.text.vocabulary import NULL, SPECIALS

LOG_FLOOR = -12.0
_CHOICES = 5


def _linked_words(corpus: AlignedCorpus) -> Tensor:
    """The key of each link's two words, and of each unlinked word with the empty word."""
    source, target, (i, j) = corpus.source.values, corpus.target.values, corpus.tokens
    lone_source = source[torch.bincount(i, minlength=len(source)) == 0]
    lone_target = target[torch.bincount(j, minlength=len(target)) == 0]
    return torch.cat(
        [
            pack(source[i], target[j]),
            pack(lone_source, torch.full_like(lone_source, NULL)),
            pack(torch.full_like(lone_target, NULL), lone_target),
        ]
    )


class Lexicon(Resizable):
    """p(target | source) and p(source | target). An unlinked word pairs with the empty word, 0."""

    def __init__(self) -> None:
        super().__init__()
        self.pairs = KeyIndex()
        self.log_probs = nn.Parameter(torch.zeros(2, 0))
        self.translations = RaggedTable()  # each source word's likeliest target words
        self.synonyms = RaggedTable()  # each target word's likeliest round trips
        self.synonym_log_probs: Tensor = nn.Buffer(torch.zeros(0))

    def forward(self, source: Tensor, target: Tensor) -> Tensor:
        """[..., 2]: log p(target | source) and log p(source | target), for ids that broadcast."""
        rows = self.pairs.find(pack(source, target))
        return torch.stack([lookup(table, rows, LOG_FLOOR) for table in self.log_probs], -1)

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, source_size: int, target_size: int) -> None:
        counter = KeyCounter(corpus.links.values[:0])
        for run in own_share(corpus.runs()):
            counter.add(_linked_words(corpus.run(*run)))
        keys, counts = counter.totals_of_ranks()
        self.pairs.store(keys)
        sides = zip(unpack(keys), (source_size, target_size), strict=True)
        shares = [counts / segment_sum(counts, given, size)[given] for given, size in sides]
        self.log_probs = nn.Parameter(torch.stack(shares).log())

        sources, targets = unpack(keys)
        words = (sources >= len(SPECIALS)) & (targets >= len(SPECIALS))
        sources, targets, (forth, back) = sources[words], targets[words], self.log_probs[:, words]
        best = top_per_segment(forth, sources, _CHOICES)
        self.translations.store(Ragged.from_owners(targets[best], sources[best], source_size))
        best = top_per_segment(back, targets, _CHOICES)
        self._find_synonyms(targets[best], sources[best], back[best], target_size)

    def _find_synonyms(self, word: Tensor, pivot: Tensor, back: Tensor, size: int) -> None:
        """Eq. 13: p(other | word) is the sum over pivots of p(pivot | word) * p(other | pivot)."""
        others = self.translations[pivot]
        trip = others.owner
        chances = (back[trip] + self(pivot[trip], others.values)[:, 0]).exp()
        keys, member = pack(word[trip], others.values).unique(return_inverse=True)
        word, other = unpack(keys)
        differs = word != other
        word, other = word[differs], other[differs]
        totals = segment_sum(chances, member, len(keys))[differs]
        best = top_per_segment(totals, word, _CHOICES)
        self.synonyms.store(Ragged.from_owners(other[best], word[best], size))
        self.synonym_log_probs = totals[best].log()

    def synonyms_of(self, words: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each synonym: the index of its word in `words`, its id and its log probability."""
        starts = self.synonyms.offsets[words]
        owner, rank = expand(self.synonyms.offsets[words + 1] - starts)
        at = starts[owner] + rank
        return owner, self.synonyms.values[at], self.synonym_log_probs[at]

    def token_weights(self, corpus: AlignedCorpus) -> tuple[Tensor, Tensor]:
        """Each source and target token's log probability given the words it links to.

        Summed over a phrase pair, these are its two lexical weights.
        """
        source, target = corpus.source.values, corpus.target.values
        i, j = corpus.tokens
        forth, back = self(source[i], target[j]).exp().unbind(1)
        weights = []
        for token, chances, alone in (
            (i, back, self(source, torch.full_like(source, NULL))[:, 1]),
            (j, forth, self(torch.full_like(target, NULL), target)[:, 0]),
        ):
            links = torch.bincount(token, minlength=len(alone))
            total = segment_sum(chances, token, len(alone)) + alone.exp() * (links == 0)
            weights.append((total / links.clamp(min=1)).log())
        return weights[0], weights[1]
