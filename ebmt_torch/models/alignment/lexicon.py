"""Word translation probabilities from link counts (Liu, Li, Liu and Wang, 2012, eq. 11).

    p(target word | source word) = links(source word, target word) / links(source word)

and likewise the other way. A word without a link counts as linked to the empty word, NULL. A pair
of words is named by one key, pack(source word, target word).

If "maison" is linked three times to "house" and once to "home", p(house | maison) is 3/4. The two
target words are also *synonyms*, as a round trip leads from one through "maison" to the other.

An `AlignedCorpus` has the word ids of each side end to end, and its `tokens` are the two ends of
each link, as indices into those. A `KeyIndex` finds each key's row, or -1. A `Ragged` or
`RaggedTable` holds rows of unequal length, and a value's `owner` is its row.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.counting import KeyCounter
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import share_of_this_process
from ebmt_torch.ops.ragged import Ragged, count_each, expand, take, where_true
from ebmt_torch.ops.segments import segment_sum, top_per_segment
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, lookup
from ebmt_torch.text.vocabulary import NULL, SPECIALS

LOG_FLOOR = -12.0  # the log probability of two words that were never linked
_CHOICES = 5  # the translations, or synonyms, that are listed for a word


def _linked_words(corpus: AlignedCorpus) -> Tensor:
    """The key of each link's two words, and of each unlinked word with the empty word."""
    source = corpus.source.values
    target = corpus.target.values
    source_token, target_token = corpus.tokens
    unlinked_source = source[torch.bincount(source_token, minlength=len(source)) == 0]
    unlinked_target = target[torch.bincount(target_token, minlength=len(target)) == 0]
    return torch.cat(
        [
            pack(source[source_token], target[target_token]),
            pack(unlinked_source, torch.full_like(unlinked_source, NULL)),
            pack(torch.full_like(unlinked_target, NULL), unlinked_target),
        ]
    )


def count_pairs(corpus: AlignedCorpus, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Give the key and the count of each linked pair, and the totals [2, size] by side and word."""
    counter = KeyCounter(corpus.links.values[:0])
    # Each process counts a part of the corpus.
    for start, end in share_of_this_process(corpus.runs()):
        counter.add(_linked_words(corpus.run(start, end)))
    keys, counts = counter.totals_of_ranks()
    totals = [segment_sum(counts, words, size) for words in unpack(keys)]
    return keys, counts, torch.stack(totals).float()


class _Table(Resizable):
    """Log probabilities of word pairs in both directions."""

    def __init__(self) -> None:
        super().__init__()
        self.pairs = KeyIndex()
        # [2, pairs]: log p(target | source), then log p(source | target)
        self.log_probs = nn.Parameter(torch.zeros(2, 0))
        self.translations = RaggedTable()  # each source word's likeliest target words

    def store(self, keys: Tensor, log_probs: Tensor, source_size: int) -> None:
        """Keep these pairs, and list each source word's likeliest translations."""
        self.pairs.store(keys)
        self.log_probs = nn.Parameter(log_probs)
        sources, targets, word_log_probs = self.ordinary_pairs()
        best = top_per_segment(word_log_probs[0], sources, _CHOICES)
        self.translations.store(Ragged.from_owners(targets[best], sources[best], source_size))

    def ordinary_pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The source words, target words and `log_probs` of the pairs with no special token."""
        sources, targets = unpack(self.pairs.keys)
        is_ordinary = (sources >= len(SPECIALS)) & (targets >= len(SPECIALS))
        return sources[is_ordinary], targets[is_ordinary], self.log_probs[:, is_ordinary]

    def find(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Give both log probabilities [..., 2] of each key, and whether the table has it."""
        rows = self.pairs.find(keys)
        by_direction = [lookup(log_probs, rows, LOG_FLOOR) for log_probs in self.log_probs]
        return torch.stack(by_direction, -1), rows >= 0


def _entries(table: RaggedTable, words: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry in the rows of these words: its word's index, and its own in `table.values`.

    A word that is newer than the table has no entries.
    """
    starts = lookup(table.offsets, words, len(table.values))
    ends = lookup(table.offsets, words + 1, len(table.values))
    owner, rank = expand(ends - starts)
    return owner, take(starts, owner) + rank


def _log_mean_probs(token: Tensor, link_probs: Tensor, null_probs: Tensor) -> Tensor:
    """Each token's log mean of `link_probs`, or of `null_probs` if it has no link.

    `token` and `link_probs` have an entry for each link, and `null_probs` for each token.
    """
    link_counts = count_each(token, len(null_probs))
    total = segment_sum(link_probs, token, len(null_probs)) + null_probs * (link_counts == 0)
    return (total / link_counts.clamp(min=1)).log()


class Lexicon(_Table):
    """p(target | source) and p(source | target) of words, with translations and synonyms.

    Sentences that are added after training are counted into a second table, which is asked first.
    """

    def __init__(self) -> None:
        super().__init__()
        self.totals: Tensor = nn.Buffer(torch.zeros(2, 0))  # by side and word: its pairs' counts
        self.added = _Table()  # the pairs that added sentences have, with the corpus' counts too
        self.synonyms = RaggedTable()  # each target word's likeliest round trips
        self.synonym_log_probs: Tensor = nn.Buffer(torch.zeros(0))

    def forward(self, source: Tensor, target: Tensor) -> Tensor:
        """[..., 2]: log p(target | source) and log p(source | target), for ids that broadcast."""
        return self.look_up(source, target)[0]

    def look_up(self, source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Give what `forward` gives, and whether the two words were ever linked."""
        keys = pack(source, target)
        log_probs, is_known = self.find(keys)
        if not len(self.added.pairs):
            return log_probs, is_known
        added_log_probs, is_added = self.added.find(keys)
        return torch.where(is_added[..., None], added_log_probs, log_probs), is_known | is_added

    def against_sources(self, sources: Tensor, row: Tensor, target: Tensor) -> Tensor:
        """[N, I, 2]: `forward` for each `target` word [N] and all its `row` of `sources` [B, I].

        Translations of one source share most of their words, and each is looked up only once.
        """
        pairs, pair_of_word = pack(row, target).unique(return_inverse=True)
        distinct_row, distinct_target = unpack(pairs)
        return take(self(take(sources, distinct_row), distinct_target[:, None]), pair_of_word)

    def choices(self, words: Tensor) -> Ragged:
        """Each source word's likeliest translations: from the corpus, or else from added pairs."""
        owner, entries = _entries(self.translations, words)
        translations = take(self.translations.values, entries)
        if len(self.added.pairs):
            lacking = where_true(count_each(owner, len(words)) == 0)
            added_owner, entries = _entries(self.added.translations, take(words, lacking))
            added_translations = take(self.added.translations.values, entries)
            owner, order = torch.cat([owner, take(lacking, added_owner)]).sort(stable=True)
            translations = take(torch.cat([translations, added_translations]), order)
        return Ragged.from_owners(translations, owner, len(words))

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, source_size: int, target_size: int) -> None:
        """Count the corpus' links. The sizes are those of the two vocabularies."""
        keys, counts, self.totals = count_pairs(corpus, max(source_size, target_size))
        log_probs = (counts / self.totals.gather(1, torch.stack(unpack(keys)))).log()
        self.store(keys, log_probs, source_size)

        sources, targets, word_log_probs = self.ordinary_pairs()
        source_given_target = word_log_probs[1]
        best = top_per_segment(source_given_target, targets, _CHOICES)
        self._find_synonyms(targets[best], sources[best], source_given_target[best], target_size)

    @torch.no_grad()
    def count_added(self, corpus: AlignedCorpus, source_size: int, target_size: int) -> None:
        """Count all the added sentences. Pairs that they lack keep their trained probabilities.

        p = (added count + trained count) / (added total + trained total)
        """
        size = max(source_size, target_size)
        keys, added_counts, added_totals = count_pairs(corpus, size)
        words = torch.stack(unpack(keys))  # [2, pairs]
        trained_log_probs, is_known = self.find(keys)
        new_words = size - self.totals.shape[1]
        trained_totals = pad(self.totals, (0, new_words)).gather(1, words)
        trained_counts = trained_log_probs.T.exp() * is_known * trained_totals
        probs = (added_counts + trained_counts) / (trained_totals + added_totals.gather(1, words))
        self.added.store(keys, probs.log(), source_size)

    def _find_synonyms(
        self, word: Tensor, pivot: Tensor, pivot_log_probs: Tensor, size: int
    ) -> None:
        """List target words' synonyms, by round trips through source words, the pivots (eq. 13).

        p(synonym | word) = the sum over pivots of p(pivot | word) * p(synonym | pivot)
        """
        synonyms = self.translations[pivot]
        trip = synonyms.owner  # the index of the word and pivot that each was reached by
        trip_probs = (pivot_log_probs[trip] + self(pivot[trip], synonyms.values)[:, 0]).exp()
        keys, key_of_trip = pack(word[trip], synonyms.values).unique(return_inverse=True)

        word, synonym = unpack(keys)
        differs = word != synonym
        word = word[differs]
        synonym = synonym[differs]
        probs = segment_sum(trip_probs, key_of_trip, len(keys))[differs]
        best = top_per_segment(probs, word, _CHOICES)
        self.synonyms.store(Ragged.from_owners(synonym[best], word[best], size))
        self.synonym_log_probs = probs[best].log()

    def synonyms_of(self, words: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each synonym: the index of its word in `words`, its id and its log probability."""
        owner, entries = _entries(self.synonyms, words)
        return owner, self.synonyms.values[entries], self.synonym_log_probs[entries]

    def token_weights(self, corpus: AlignedCorpus) -> tuple[Tensor, Tensor]:
        """Each source and target token's log probability given the words it links to.

            weight(token) = log of the mean, over its links, of p(token | linked word)

        An unlinked token has log p(token | NULL). Summed over a phrase pair, these are its two
        lexical weights.
        """
        source = corpus.source.values
        target = corpus.target.values
        source_token, target_token = corpus.tokens
        # One look-up serves the links, each source token with NULL, and NULL with each target one.
        sources = torch.cat([take(source, source_token), source, torch.full_like(target, NULL)])
        targets = torch.cat([take(target, target_token), torch.full_like(source, NULL), target])
        sizes = [len(source_token), len(source), len(target)]
        linked, source_alone, target_alone = self(sources, targets).exp().split(sizes)
        source_weights = _log_mean_probs(source_token, linked[:, 1], source_alone[:, 1])
        target_weights = _log_mean_probs(target_token, linked[:, 0], target_alone[:, 0])
        return source_weights, target_weights
