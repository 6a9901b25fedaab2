"""A back-off n-gram language model that scores batches of (context, word) queries."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, starmap

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.io.formats.arpa import Arpa
from ebmt_torch.models.lm.kneser_ney import NgramTrie, estimate
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import HASH_BASE, extend_hash, scramble, unpack
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, count_values, offsets_of, positions, take, where_true
from ebmt_torch.ops.tables import KeyIndex, Resizable, empty_ids, lookup
from ebmt_torch.text.vocabulary import BOS, EOS, NULL, UNK, Vocabulary

_LN_10 = math.log(10)
_WORDS_PER_BATCH = 1 << 16  # few enough for the processor's cache
_MISSING_UNK = -100.0  # KenLM's log10 probability for <unk> when a file has none


class NgramModel(Resizable):
    """An n-gram language model in a hash table.

    Scores are natural logarithms. Ids 1, 2 and 3 are <unk>, <s> and </s>.

    A sentence's log probability is the sum of `weight` over all its n-grams that the model has. An
    n-gram's weight is what it gains over backing off, plus its own back-off weight, which the next
    word pays unless a longer n-gram refunds it (Heafield et al., 2012).
    """

    def __init__(self) -> None:
        super().__init__()
        self.ngrams = KeyIndex()  # by their hashes; rows are those of `NgramTrie`
        self.sizes: Tensor = empty_ids()  # how many n-grams there are of each length, from 1
        self.context: Tensor = empty_ids()  # the row without the last word
        self.weight: Tensor = nn.Buffer(torch.zeros(0))
        self.log_backoff: Tensor = nn.Buffer(torch.zeros(0))  # but for the longest n-grams

    @property
    def order(self) -> int:
        return len(self.sizes)

    def fit(self, sentences: Ragged, order: int, vocabulary_size: int, prune_from: int = 0) -> None:
        self.store(estimate(sentences, order, vocabulary_size, prune_from))

    def store(self, trie: NgramTrie) -> None:
        self.sizes = count_values(trie.depth)[1:]
        ends = (offsets_of(self.sizes) + 1).tolist()
        keys, self.weight = torch.zeros_like(trie.keys), torch.zeros_like(trie.log_prob)
        self.context = torch.zeros_like(trie.keys, dtype=torch.int32)
        ends_sentence = unpack(trie.keys[: ends[-2]])[1] == EOS
        self.log_backoff = trie.log_backoff[: ends[-2]].masked_fill(ends_sentence, 0)
        for rows in starmap(slice, pairwise(ends)):
            context, word = unpack(trie.keys[rows])
            keys[rows], self.context[rows] = extend_hash(take(keys, context), word), context
            backed_off = take(trie.log_prob, trie.suffix[rows]) + take(self.log_backoff, context)
            self.weight[rows] = trie.log_prob[rows] - backed_off
        self.weight[: ends[-2]] += self.log_backoff
        self.ngrams.store(keys)

    def rows(self, text: Ragged) -> Tensor:
        """[order, tokens]: the row of the n-gram of each length that ends at each token, or 0."""
        words = text.values
        words = words.masked_fill((words < 0) | (words >= self.sizes[:1]), UNK)
        rows = words.new_zeros(self.order, len(words))
        goes_on = torch.ones_like(text.offsets[:1], dtype=torch.bool).repeat(len(words) + 1)
        goes_on, mixed = goes_on.index_fill_(0, text.offsets, False)[1:], scramble(words)
        at, keys, is_known = positions(len(words), words), mixed, goes_on
        rows[0] = words + 1
        # All n-grams grow by a word a round, for as long as the model has them.
        for row in rows[1:]:
            going = where_true(is_known)
            at = take(at, going).add_(1)
            keys = take(keys, going).mul_(HASH_BASE).add_(take(mixed, at))
            found = self.ngrams.find_or_first(keys).long()
            row.index_copy_(0, at, found)
            is_known = take(goes_on, at).logical_and_(found)
        return rows

    def forward(self, sentences: Ragged) -> Tensor:
        """[B]: the log probability of each sentence, its end included."""

        def score(piece: Ragged) -> Tensor:
            text = piece.wrap(BOS, EOS)
            rows = self.rows(text)
            return text.with_values(take(self.weight, rows.view(-1)).view_as(rows).sum(0)).sum()

        return self._in_pieces(sentences, score)

    def word_scores(self, sentences: Ragged) -> Ragged:
        """The log probability of each word, then of </s>."""

        def score(piece: Ragged) -> Tensor:
            text = piece.wrap(BOS, EOS)
            return self.token_scores(text)[text.rank > 0]

        return Ragged.from_lengths(self._in_pieces(sentences, score), sentences.lengths + 1)

    def token_scores(self, text: Ragged) -> Tensor:
        """log p of each token, given those before it in its row."""
        rows = self.rows(text)
        owed = lookup(self.log_backoff, rows, 0).sum(0)
        return lookup(self.weight, rows, 0).sum(0) - owed + owed.roll(1) * (text.rank > 0)

    def next_scores(self, context: Tensor, words: Tensor) -> Tensor:
        """[R, C]: log p of each of `words` [R, C] after its row of `context` [R, under `order`]."""
        context, words = (x.masked_fill(x >= self.sizes[:1], UNK) for x in (context, words))
        suffixes = [context.new_zeros(len(context))]  # the hashes of the last 0, 1, 2... words
        for mixed in scramble(context).unbind(1):
            suffixes = [suffixes[0], *(mixed.add(x, alpha=HASH_BASE) for x in suffixes)]
        keys = torch.stack(suffixes)[:, :, None]
        before, rows = self.ngrams.find(keys), self.ngrams.find(extend_hash(keys, words))
        own = lookup(self.weight, rows, 0) - lookup(self.log_backoff, rows, 0)
        return own.sum(0) + lookup(self.log_backoff, before[1:], 0).sum(0)

    @torch.no_grad()
    def _in_pieces(self, sentences: Ragged, score: Callable[[Ragged], Tensor]) -> Tensor:
        """Pieces small enough for the processor's cache."""
        words = _WORDS_PER_BATCH * growth(self.weight.device)
        pieces = sentences.split(words * len(sentences) // (len(sentences.values) + 1) + 1)
        return torch.cat(list(local_map(score, pieces, self.weight.device)))

    def load_arpa(self, arpa: Arpa, vocabulary: Vocabulary) -> None:
        """Take the n-grams whose words are all in `vocabulary`; its other words score as <unk>."""
        ids = vocabulary.ids
        entries = {
            tuple(ids[word] for word in ngram): values
            for ngram, values in arpa.items()
            if all(word in ids for word in ngram)
        }
        unknown = entries.get((UNK,), (_MISSING_UNK, 0.0))
        for word in range(len(vocabulary)):
            entries.setdefault((word,), unknown)
        entries[BOS,] = (0.0, entries[BOS,][1])
        entries[()] = (0.0, 0.0)

        def complete(ngram: tuple[int, ...]) -> tuple[float, float]:
            """Pruning can drop a longer n-gram's prefix or suffix, which lookups pass through."""
            if ngram not in entries:
                entries[ngram] = (complete(ngram[:-1])[1] + complete(ngram[1:])[0], 0.0)
            return entries[ngram]

        for ngram in list(entries):
            complete(ngram[:-1])
            complete(ngram[1:])
        ngrams = sorted(entries, key=lambda ngram: (len(ngram), ngram))
        rows = {ngram: row for row, ngram in enumerate(ngrams)}
        values = self.weight.new_tensor([entries[ngram] for ngram in ngrams]) * _LN_10
        as_ids = self.ngrams.keys.new_tensor
        keys = as_ids([-1] + [rows[ngram[:-1]] << 32 | ngram[-1] for ngram in ngrams[1:]])
        suffix, depth = as_ids([rows[n[1:]] for n in ngrams]), as_ids([len(n) for n in ngrams])
        self.store(NgramTrie(keys, suffix, depth, *values.T.contiguous().clone()))

    def to_arpa(self, words: Sequence[str]) -> Arpa:
        keys = self.ngrams.keys
        last = self.ngrams.find(keys - take(keys, self.context) * HASH_BASE) - 1
        ngrams: list[tuple[int, ...]] = [()]
        for context, word in zip(self.context[1:].tolist(), last[1:].tolist(), strict=True):
            ngrams.append((*ngrams[context], word))
        parts = Ragged.from_lists(ngrams[1:], keys.device).chunks()
        scores = torch.cat([take(self.token_scores(x), x.offsets[1:] - 1) for x in parts])
        backoffs = pad(self.log_backoff, (0, len(keys) - len(self.log_backoff)))[1:]
        values = zip((scores / _LN_10).tolist(), (backoffs / _LN_10).tolist(), strict=True)
        arpa = {tuple(words[x] for x in ids): v for ids, v in zip(ngrams[1:], values, strict=True)}
        arpa[words[BOS],] = -99.0, arpa[words[BOS],][1]
        del arpa[words[NULL],]
        return arpa
