"""Word translation probabilities from link counts (eq. 11 of the collocation paper)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.counting import KeyCounter
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import own_share
from ebmt_torch.ops.ragged import Ragged, expand, take, tally_of, where_true
from ebmt_torch.ops.segments import segment_sum, top_per_segment
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, lookup
from ebmt_torch.text.vocabulary import NULL, SPECIALS

LOG_FLOOR = -12.0  # the log probability of two words that were never linked
_CHOICES = 5  # the translations, or synonyms, that are listed for a word


def _linked_words(corpus: AlignedCorpus) -> Tensor:
    """The key of each link's two words, and of each unlinked word with the empty word."""
    source = corpus.source.values
    target = corpus.target.values
    (i, j) = corpus.tokens
    lone_source = source[torch.bincount(i, minlength=len(source)) == 0]
    lone_target = target[torch.bincount(j, minlength=len(target)) == 0]
    return torch.cat(
        [
            pack(source[i], target[j]),
            pack(lone_source, torch.full_like(lone_source, NULL)),
            pack(torch.full_like(lone_target, NULL), lone_target),
        ]
    )


def count_pairs(corpus: AlignedCorpus, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The keys and counts of the pairs, and their totals [2, size] by word."""
    counter = KeyCounter(corpus.links.values[:0])
    for run in own_share(corpus.runs()):
        counter.add(_linked_words(corpus.run(*run)))
    keys, counts = counter.totals_of_ranks()
    return keys, counts, torch.stack([segment_sum(counts, x, size) for x in unpack(keys)]).float()


class _Table(Resizable):
    """Log probabilities of word pairs in both directions."""

    def __init__(self) -> None:
        super().__init__()
        self.pairs = KeyIndex()
        self.log_probs = nn.Parameter(torch.zeros(2, 0))
        self.translations = RaggedTable()  # each source word's likeliest target words

    def store(self, keys: Tensor, log_probs: Tensor, source_size: int) -> None:
        self.pairs.store(keys)
        self.log_probs = nn.Parameter(log_probs)
        sources, targets, (forth, _) = self.of_words()
        best = top_per_segment(forth, sources, _CHOICES)
        self.translations.store(Ragged.from_owners(targets[best], sources[best], source_size))

    def of_words(self) -> tuple[Tensor, Tensor, Tensor]:
        """The pairs of ordinary words, and their `log_probs`."""
        sources, targets = unpack(self.pairs.keys)
        words = (sources >= len(SPECIALS)) & (targets >= len(SPECIALS))
        return sources[words], targets[words], self.log_probs[:, words]

    def find(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.pairs.find(keys)
        return torch.stack([lookup(x, rows, LOG_FLOOR) for x in self.log_probs], -1), rows >= 0


def _rows(table: RaggedTable, words: Tensor) -> tuple[Tensor, Tensor]:
    """The owner and place of each value in these rows. A word newer than the table has none."""
    starts, ends = (lookup(table.offsets, words + x, len(table.values)) for x in (0, 1))
    owner, rank = expand(ends - starts)
    return owner, take(starts, owner) + rank


class Lexicon(_Table):
    """p(target | source) and p(source | target). An unlinked word pairs with the empty word, 0."""

    def __init__(self) -> None:
        super().__init__()
        self.totals: Tensor = nn.Buffer(torch.zeros(2, 0))  # by side and word: its pairs' counts
        self.added = _Table()  # the pairs that added sentences have, as both would count them
        self.synonyms = RaggedTable()  # each target word's likeliest round trips
        self.synonym_log_probs: Tensor = nn.Buffer(torch.zeros(0))

    def forward(self, source: Tensor, target: Tensor) -> Tensor:
        """[..., 2]: log p(target | source) and log p(source | target), for ids that broadcast."""
        return self.look_up(source, target)[0]

    def look_up(self, source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Also whether the two were ever linked."""
        values, known = self.find(keys := pack(source, target))
        if not len(self.added.pairs):
            return values, known
        newer, is_added = self.added.find(keys)
        return torch.where(is_added[..., None], newer, values), known | is_added

    def choices(self, words: Tensor) -> Ragged:
        """Each source word's likeliest translations: from the corpus, or else from added pairs."""
        owner, at = _rows(self.translations, words)
        found = take(self.translations.values, at)
        if len(self.added.pairs):
            lacking = where_true(tally_of(owner, len(words)) == 0)
            more, at = _rows(self.added.translations, take(words, lacking))
            owner, order = torch.cat([owner, take(lacking, more)]).sort(stable=True)
            found = take(torch.cat([found, take(self.added.translations.values, at)]), order)
        return Ragged.from_owners(found, owner, len(words))

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, source_size: int, target_size: int) -> None:
        keys, counts, self.totals = count_pairs(corpus, max(source_size, target_size))
        self.store(
            keys, (counts / self.totals.gather(1, torch.stack(unpack(keys)))).log(), source_size
        )
        sources, targets, (_, back) = self.of_words()
        best = top_per_segment(back, targets, _CHOICES)
        self._find_synonyms(targets[best], sources[best], back[best], target_size)

    @torch.no_grad()
    def count_added(self, corpus: AlignedCorpus, source_size: int, target_size: int) -> None:
        """Take all the added sentences. Pairs that they lack keep their trained probabilities."""
        keys, counts, totals = count_pairs(corpus, size := max(source_size, target_size))
        words = torch.stack(unpack(keys))
        (log_probs, known) = self.find(keys)
        before = pad(self.totals, (0, size - self.totals.shape[1])).gather(1, words)
        counts = counts + log_probs.T.exp() * known * before
        self.added.store(keys, (counts / (before + totals.gather(1, words))).log(), source_size)

    def _find_synonyms(self, word: Tensor, pivot: Tensor, back: Tensor, size: int) -> None:
        """Eq. 13: p(other | word) is the sum over pivots of p(pivot | word) * p(other | pivot)."""
        others = self.translations[pivot]
        trip = others.owner
        probs = (back[trip] + self(pivot[trip], others.values)[:, 0]).exp()
        keys, member = pack(word[trip], others.values).unique(return_inverse=True)
        word, other = unpack(keys)
        differs = word != other
        word = word[differs]
        other = other[differs]
        totals = segment_sum(probs, member, len(keys))[differs]
        best = top_per_segment(totals, word, _CHOICES)
        self.synonyms.store(Ragged.from_owners(other[best], word[best], size))
        self.synonym_log_probs = totals[best].log()

    def synonyms_of(self, words: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each synonym: the index of its word in `words`, its id and its log probability."""
        owner, at = _rows(self.synonyms, words)
        return owner, self.synonyms.values[at], self.synonym_log_probs[at]

    def token_weights(self, corpus: AlignedCorpus) -> tuple[Tensor, Tensor]:
        """Each source and target token's log probability given the words it links to.

        Summed over a phrase pair, these are its two lexical weights.
        """
        source = corpus.source.values
        target = corpus.target.values
        i, j = corpus.tokens
        sources = torch.cat([take(source, i), source, torch.full_like(target, NULL)])
        targets = torch.cat([take(target, j), torch.full_like(source, NULL), target])
        linked, *alone = self(sources, targets).exp().split([len(i), len(source), len(target)])
        weights = []
        for token, own, column in ((i, alone[0], 1), (j, alone[1], 0)):
            links = tally_of(token, len(own))
            total = segment_sum(linked[:, column], token, len(own)) + own[:, column] * (links == 0)
            weights.append((total / links.clamp(min=1)).log())
        return weights[0], weights[1]
