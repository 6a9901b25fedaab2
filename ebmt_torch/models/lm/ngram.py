"""A back-off n-gram language model that scores batches of (context, word) queries."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, starmap

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.errors import require_at_least, require_count, require_fitted
from ebmt_torch.io.formats.arpa import Arpa
from ebmt_torch.models.lm.kneser_ney import NgramTrie, estimate
from ebmt_torch.ops.compiling import Compilable, as_one_operator, compilable, is_traced
from ebmt_torch.ops.fitting import fitting
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import HASH_BASE, extend_hash, scramble, unpack
from ebmt_torch.ops.padding import Ids, require_words, settled_vocabulary_size, unpadded
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, count_values, offsets_of, positions, take, where_true
from ebmt_torch.ops.semiring import precise
from ebmt_torch.ops.tables import KeyIndex, Resizable, empty_ids, lookup
from ebmt_torch.text.vocabulary import BOS, EOS, NULL, UNK, Vocabulary

_LN_10 = math.log(10)
_WORDS_PER_BATCH = 1 << 16  # few enough for the processor's cache
_RESERVED_IDS = EOS + 1
_MISSING_UNK = -100.0  # KenLM's log10 probability for <unk> when a file has none


class NgramModel(Resizable, Compilable):
    """An n-gram language model with modified Kneser-Ney smoothing (Chen and Goodman, 1998).

    It is estimated by counting, and has no parameters. It adds the start and the end of each
    sentence itself. Every padded id is an ordinary word, and one that `fit` never saw is unknown.
    In a `Ragged`, the ids 1, 2 and 3 are <unk>, <s> and </s>.

    Shapes: ids and masks are [B, L]. Calling the model gives natural logarithms [B].

    >>> lm = NgramModel()
    >>> lm.fit(torch.tensor([[5, 6, 7], [5, 6, 8]]), order=3)
    >>> seen, backwards = lm(torch.tensor([[5, 6, 7], [7, 6, 5]]))
    >>> bool(seen > backwards)
    True

    A sentence's log probability is the sum of `weight` over all its n-grams that the model has. An
    n-gram's weight is what it gains over backing off, plus its own back-off weight, which the next
    word pays unless a longer n-gram refunds it (Heafield et al., 2012).
    """

    optional_numbers = ("id_shift", "vocabulary_size")

    def __init__(self) -> None:
        super().__init__()
        self.ngrams = KeyIndex()  # by their hashes; rows are those of `NgramTrie`
        self.sizes: Tensor = empty_ids()  # how many n-grams there are of each length, from 1
        self.context: Tensor = empty_ids()  # the row without the last word
        self.weight: Tensor = nn.Buffer(torch.zeros(0))
        self.log_backoff: Tensor = nn.Buffer(torch.zeros(0))  # but for the longest n-grams
        self.id_shift: Tensor | None  # added to a user's ids, if they include the reserved ones
        self.vocabulary_size: Tensor | None  # if one was given with padded ids
        for name in self.optional_numbers:
            self.register_buffer(name, None)

    @property
    def order(self) -> int:
        return len(self.sizes)

    def fit(
        self,
        ids: Ids,
        order: int = 3,
        vocabulary_size: int | None = None,
        prune_from: int = 0,
        *,
        mask: Tensor | None = None,
    ) -> None:
        """Count these sentences. With a `vocabulary_size`, padded ids must stay below it.

        N-grams of `prune_from` words or more are dropped if they are seen once; 0 keeps all.
        """
        require_count(order=order)
        require_at_least(0, prune_from=prune_from)
        sentences = unpadded(ids, mask, self.weight.device)
        size = settled_vocabulary_size(sentences, vocabulary_size)
        is_padded = isinstance(ids, Tensor)
        shift = 0
        if is_padded:
            require_words(sentences)
            shift = _RESERVED_IDS if int(sentences.values.min()) < _RESERVED_IDS else 0
        if shift:
            sentences = sentences.with_values(sentences.values + shift)
        with fitting(self):
            self.store(estimate(sentences, order, max(size + shift, _RESERVED_IDS), prune_from))
            self.id_shift = self.sizes.new_tensor(shift) if shift else None
            is_limited = is_padded and vocabulary_size is not None
            self.vocabulary_size = self.sizes.new_tensor(size) if is_limited else None

    def own_ids(self, words: Tensor) -> Tensor:
        """A user's ordinary words, as the ids that the model has for them."""
        if self.id_shift is not None:
            return words + self.id_shift
        return words.masked_fill((words == BOS) | (words == EOS), UNK)

    def store(self, trie: NgramTrie) -> None:
        self.sizes = count_values(trie.depth)[1:]
        ends = (offsets_of(self.sizes) + 1).tolist()
        keys = torch.zeros_like(trie.keys)
        self.weight = torch.zeros_like(trie.log_prob)
        self.context = torch.zeros_like(trie.keys, dtype=torch.int32)
        ends_sentence = unpack(trie.keys[: ends[-2]])[1] == EOS
        self.log_backoff = trie.log_backoff[: ends[-2]].masked_fill(ends_sentence, 0)
        for rows in starmap(slice, pairwise(ends)):
            context, word = unpack(trie.keys[rows])
            keys[rows] = extend_hash(take(keys, context), word)
            self.context[rows] = context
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
        goes_on = goes_on.index_fill_(0, text.offsets, False)[1:]
        mixed = scramble(words)
        at = positions(len(words), words)
        keys = mixed
        is_known = goes_on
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

    @compilable
    def forward(self, ids: Ids, mask: Tensor | None = None) -> Tensor:
        """[B]: the log probability of each sentence, its end included."""
        if is_traced():
            shape = precise(self.weight.new_empty(len(ids)))
            return as_one_operator(NgramModel.forward, [shape], self=self, ids=ids, mask=mask)[0]
        require_fitted(self, self.order > 0)
        sentences = unpadded(ids, mask, self.weight.device, "ids", self.vocabulary_size)
        if isinstance(ids, Tensor) or self.id_shift is not None:
            sentences = sentences.with_values(self.own_ids(sentences.values))

        def score(piece: Ragged) -> Tensor:
            text = piece.wrap(BOS, EOS)
            rows = self.rows(text)
            weights = precise(take(self.weight, rows.view(-1))).view_as(rows)
            return text.with_values(weights.sum(0)).sum()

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
        before = self.ngrams.find(keys)
        rows = self.ngrams.find(extend_hash(keys, words))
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
        suffix = as_ids([rows[n[1:]] for n in ngrams])
        depth = as_ids([len(n) for n in ngrams])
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
