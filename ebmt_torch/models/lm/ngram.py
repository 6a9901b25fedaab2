"""A back-off n-gram language model that scores batches of (context, word) queries.

For a word w after a context h, where h' is h without its first word, backing off is:

    log p(w | h) = log_prob(h w)                       if the model has the n-gram h w
                 = log_backoff(h) + log p(w | h')      if not

That recursion is stored as a sum (Heafield et al., 2012), so that scoring never branches:

    weight(h w) = log_prob(h w) - log_prob(h' w) - log_backoff(h) + log_backoff(h w)

A text scores the sum of the weights of all its n-grams that the model has. Take "a b" in a bigram
model. The weights of "a" and "b" add up to what backing off would give. If the model has "a b",
its weight takes log_backoff(a) and log_prob(b) out again, and puts log_prob(a b) in their place.
What is left over, log_backoff(b), is *owed* by the next word.

Each n-gram has a *row* in the tables, which is found by the hash of its words. Row 0 is the empty
n-gram. It has no weight, and stands for any that the model lacks.

A `Ragged` is a batch of sentences without padding: their word ids end to end in `values`. A *token*
is an index into those, and its `rank` is its position in its sentence. `take(a, i)` is `a[i]`, and
`lookup(a, i, default)` gives the default where i is out of range.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.errors import require_at_least, require_count, require_fitted
from ebmt_torch.io.formats.arpa import Arpa
from ebmt_torch.models.lm.kneser_ney import NgramTrie, estimate
from ebmt_torch.ops.compiling import Compilable, as_one_operator, compilable, is_traced
from ebmt_torch.ops.fitting import fitting
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import HASH_BASE, extend_hash, scramble, unpack
from ebmt_torch.ops.padding import Ids, require_words, settled_vocabulary_size, unpadded
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, count_values, offsets_of, positions, take, where_true
from ebmt_torch.ops.semiring import precise
from ebmt_torch.ops.tables import KeyIndex, Resizable, empty_ids, lookup
from ebmt_torch.text.vocabulary import BOS, EOS, NULL, UNK, Vocabulary

_LN_10 = math.log(10)
_WORDS_PER_BATCH = 1 << 16  # few enough for the processor's cache
_RESERVED_IDS = EOS + 1  # the ids below this are the empty word, <unk>, <s> and </s>
_NEVER = -99.0  # the log10 probability that ARPA files give <s>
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
        self.log_backoff: Tensor = nn.Buffer(torch.zeros(0))  # the longest n-grams have none
        self.id_shift: Tensor | None  # added to a user's ids, if they include the reserved ones
        self.vocabulary_size: Tensor | None  # if one was given with padded ids
        for name in self.optional_numbers:
            self.register_buffer(name, None)

    @property
    def order(self) -> int:
        """The length of the longest n-grams, or 0 before `fit`."""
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
            if int(sentences.values.min()) < _RESERVED_IDS:
                shift = _RESERVED_IDS  # the user's words must not be taken for reserved ones
        if shift:
            sentences = sentences.with_values(sentences.values + shift)
        with fitting(self):
            self.store(estimate(sentences, order, max(size + shift, _RESERVED_IDS), prune_from))
            self.id_shift = self.sizes.new_tensor(shift) if shift else None
            is_limited = is_padded and vocabulary_size is not None
            self.vocabulary_size = self.sizes.new_tensor(size) if is_limited else None

    def own_ids(self, words: Tensor) -> Tensor:
        """Turn a user's ordinary words into the ids that the model has for them."""
        if self.id_shift is not None:
            return words + self.id_shift
        return words.masked_fill((words == BOS) | (words == EOS), UNK)

    def store(self, trie: NgramTrie) -> None:
        """Turn probabilities and back-off weights into `weight`, and index the n-grams by hash."""
        self.sizes = count_values(trie.depth)[1:]
        bounds = (offsets_of(self.sizes) + 1).tolist()  # of the rows of each length
        context_count = bounds[-2]  # all but the longest n-grams can be contexts
        keys = torch.zeros_like(trie.keys)
        self.weight = torch.zeros_like(trie.log_prob)
        self.context = torch.zeros_like(trie.keys, dtype=torch.int32)
        # No word follows </s>, so none would pay such a back-off weight.
        ends_sentence = unpack(trie.keys[:context_count])[1] == EOS
        self.log_backoff = trie.log_backoff[:context_count].masked_fill(ends_sentence, 0)
        for start, end in pairwise(bounds):  # shortest first, as a hash extends its context's
            rows = slice(start, end)
            context, word = unpack(trie.keys[rows])
            keys[rows] = extend_hash(take(keys, context), word)
            self.context[rows] = context
            backed_off = take(trie.log_prob, trie.suffix[rows]) + take(self.log_backoff, context)
            self.weight[rows] = trie.log_prob[rows] - backed_off
        self.weight[:context_count] += self.log_backoff
        self.ngrams.store(keys)

    def rows(self, text: Ragged) -> Tensor:
        """[order, tokens]: the row of the n-gram of each length that ends at each token, or 0.

        All n-grams grow by a word a round, for as long as the model has them:

            hash(n-gram + word) = hash(n-gram) * HASH_BASE + scramble(word)
        """
        words = text.values
        known_words = self.sizes[:1]  # it stays a tensor, to spare a wait for the device
        words = words.masked_fill((words < 0) | (words >= known_words), UNK)
        rows = words.new_zeros(self.order, len(words))
        rows[0] = words + 1

        # A token has a next one unless a sentence starts, or the text ends, right after it.
        is_inside = words.new_ones(len(words) + 1, dtype=torch.bool)
        has_next = is_inside.index_fill_(0, text.offsets, False)[1:]

        word_hashes = scramble(words)
        last_token = positions(len(words), words)  # of each n-gram that is still growing
        keys = word_hashes
        can_grow = has_next
        for rows_of_length in rows[1:]:
            growing = where_true(can_grow)
            last_token = take(last_token, growing).add_(1)
            keys = take(keys, growing).mul_(HASH_BASE).add_(take(word_hashes, last_token))
            longer_rows = self.ngrams.find(keys).clamp_(min=0)
            rows_of_length.index_copy_(0, last_token, longer_rows)
            can_grow = take(has_next, last_token).logical_and_(longer_rows)  # row 0 is false
        return rows

    @compilable
    def forward(self, ids: Ids, mask: Tensor | None = None) -> Tensor:
        """[B]: the log probability of each sentence, its end included."""
        if is_traced():  # `torch.compile` is told only the result's shape
            shape = precise(self.weight.new_empty(len(ids)))
            return as_one_operator(NgramModel.forward, [shape], self=self, ids=ids, mask=mask)[0]
        require_fitted(self, self.order > 0)
        sentences = unpadded(ids, mask, self.weight.device, "ids", self.vocabulary_size)
        if isinstance(ids, Tensor) or self.id_shift is not None:
            sentences = sentences.with_values(self.own_ids(sentences.values))

        def score(batch: Ragged) -> Tensor:
            text = batch.wrap(BOS, EOS)
            rows = self.rows(text)
            weights = precise(take(self.weight, rows.view(-1))).view_as(rows)
            return text.with_values(weights.sum(0)).sum()

        return self._in_batches(sentences, score)

    def word_scores(self, sentences: Ragged) -> Ragged:
        """The log probability of each word, then of </s>."""

        def score(batch: Ragged) -> Tensor:
            text = batch.wrap(BOS, EOS)
            return self.token_scores(text)[text.rank > 0]

        return Ragged.from_lengths(self._in_batches(sentences, score), sentences.lengths + 1)

    def token_scores(self, text: Ragged) -> Tensor:
        """[tokens]: log p of each token, given those before it in its row."""
        rows = self.rows(text)
        # The weights include back-off weights, which it is for the next token to pay.
        owed_by_next = lookup(self.log_backoff, rows, 0).sum(0)
        gains = lookup(self.weight, rows, 0).sum(0) - owed_by_next
        owed = owed_by_next.roll(1) * (text.rank > 0)
        return gains + owed

    def next_scores(self, context: Tensor, words: Tensor) -> Tensor:
        """[R, C]: log p of each of `words` [R, C] after its row of `context`.

        `context` has R rows of fewer than `order` words.
        """
        known_words = self.sizes[:1]
        context = context.masked_fill(context >= known_words, UNK)
        words = words.masked_fill(words >= known_words, UNK)
        empty = context.new_zeros(len(context))
        suffixes = [empty]  # the hashes of the context's last 0, 1, 2... words
        for word_hash in scramble(context).unbind(1):
            extended = [word_hash.add(suffix, alpha=HASH_BASE) for suffix in suffixes]
            suffixes = [empty, *extended]
        keys = torch.stack(suffixes)[:, :, None]  # [suffixes, R, 1]
        context_rows = self.ngrams.find(keys)
        rows = self.ngrams.find(extend_hash(keys, words))  # [suffixes, R, C]
        # As in `token_scores`, a word pays its context's back-off weights, and not its own.
        gains = lookup(self.weight, rows, 0) - lookup(self.log_backoff, rows, 0)
        owed = lookup(self.log_backoff, context_rows[1:], 0).sum(0)
        return gains.sum(0) + owed

    @torch.no_grad()
    def _in_batches(self, sentences: Ragged, score: Callable[[Ragged], Tensor]) -> Tensor:
        """Apply `score` to batches that are small enough for the processor's cache."""
        words_per_batch = _WORDS_PER_BATCH * gpu_batch_factor(self.weight.device)
        rows_per_batch = words_per_batch * len(sentences) // (len(sentences.values) + 1) + 1
        batches = sentences.split(rows_per_batch)
        return torch.cat(list(local_map(score, batches, self.weight.device)))

    def load_arpa(self, arpa: Arpa, vocabulary: Vocabulary) -> None:
        """Take the n-grams whose words are all in `vocabulary`; its other words score as <unk>."""
        entries = _entries_by_ids(arpa, vocabulary)
        ngrams = sorted(entries, key=lambda ngram: (len(ngram), ngram))
        row_of = {ngram: row for row, ngram in enumerate(ngrams)}
        keys = [-1]  # of the empty n-gram
        for ngram in ngrams[1:]:
            keys.append((row_of[ngram[:-1]] << 32) | ngram[-1])
        suffixes = [row_of[ngram[1:]] for ngram in ngrams]
        depths = [len(ngram) for ngram in ngrams]
        values = self.weight.new_tensor([entries[ngram] for ngram in ngrams]) * _LN_10
        log_prob, log_backoff = values.T.contiguous().clone()
        as_ids = self.ngrams.keys.new_tensor
        self.store(NgramTrie(as_ids(keys), as_ids(suffixes), as_ids(depths), log_prob, log_backoff))

    def to_arpa(self, words: Sequence[str]) -> Arpa:
        """Give each n-gram's log10 probability and back-off weight. `words` spells the ids."""
        # Only hashes are kept. Taking the context's share out of one leaves that of its last word.
        keys = self.ngrams.keys
        last_word = self.ngrams.find(keys - take(keys, self.context) * HASH_BASE) - 1
        ngrams: list[tuple[int, ...]] = [()]
        for context, word in zip(self.context[1:].tolist(), last_word[1:].tolist(), strict=True):
            ngrams.append((*ngrams[context], word))
        del ngrams[0]  # the empty one

        chunks = Ragged.from_lists(ngrams, keys.device).chunks()
        last_scores = [take(self.token_scores(chunk), chunk.offsets[1:] - 1) for chunk in chunks]
        log_probs = (torch.cat(last_scores) / _LN_10).tolist()
        backoffs = pad(self.log_backoff, (0, len(keys) - len(self.log_backoff)))[1:]
        log_backoffs = (backoffs / _LN_10).tolist()

        arpa: Arpa = {}
        for ngram, log_prob, log_backoff in zip(ngrams, log_probs, log_backoffs, strict=True):
            arpa[tuple(words[word] for word in ngram)] = (log_prob, log_backoff)
        start = (words[BOS],)
        _, start_backoff = arpa[start]
        arpa[start] = (_NEVER, start_backoff)
        del arpa[(words[NULL],)]
        return arpa


def _entries_by_ids(
    arpa: Arpa, vocabulary: Vocabulary
) -> dict[tuple[int, ...], tuple[float, float]]:
    """Give the log10 probability and back-off weight of n-grams of ids.

    The result has the empty n-gram, every word, and every prefix and suffix of its n-grams.
    """
    ids = vocabulary.ids
    entries = {}
    for words, values in arpa.items():
        if all(word in ids for word in words):
            entries[tuple(ids[word] for word in words)] = values
    unknown = entries.get((UNK,), (_MISSING_UNK, 0.0))
    for word_id in range(len(vocabulary)):
        entries.setdefault((word_id,), unknown)
    _, start_backoff = entries[(BOS,)]
    entries[(BOS,)] = (0.0, start_backoff)
    entries[()] = (0.0, 0.0)

    def complete(ngram: tuple[int, ...]) -> tuple[float, float]:
        """Give an n-gram's values. A missing one is added, with what backing off gives it."""
        if ngram not in entries:
            _, context_backoff = complete(ngram[:-1])
            suffix_log_prob, _ = complete(ngram[1:])
            entries[ngram] = (context_backoff + suffix_log_prob, 0.0)
        return entries[ngram]

    # Pruning can drop a longer n-gram's prefix or suffix, which lookups pass through.
    for ngram in list(entries):
        complete(ngram[:-1])
        complete(ngram[1:])
    return entries
