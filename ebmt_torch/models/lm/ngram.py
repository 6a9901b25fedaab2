"""A back-off n-gram language model that scores batches of (context, word) queries."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.io.formats.arpa import Arpa
from ebmt_torch.models.lm.kneser_ney import NgramTrie, estimate
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.tables import KeyIndex, Resizable, empty_ids
from ebmt_torch.text.vocabulary import BOS, EOS, NULL, UNK, Vocabulary

_LN_10 = math.log(10)
_WORDS_PER_BATCH = 1 << 16
_MISSING_UNK = -100.0  # KenLM's log10 probability for <unk> when a file has none


class NgramModel(Resizable):
    """Scores are natural logarithms. Ids 1, 2 and 3 are <unk>, <s> and </s>.

    A context is the row of the longest known n-gram that ends the history; 0 is the empty one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.ngrams = KeyIndex()
        self.suffix: Tensor = empty_ids()
        self.depth: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.uint8))
        self.log_prob: Tensor = nn.Buffer(torch.zeros(0))
        self.log_backoff: Tensor = nn.Buffer(torch.zeros(0))

    @property
    def order(self) -> int:
        return int(self.depth[-1])

    def fit(self, sentences: Ragged, order: int, vocabulary_size: int, prune_from: int = 0) -> None:
        self._store(estimate(sentences, order, vocabulary_size, prune_from))

    def _store(self, trie: NgramTrie) -> None:
        self.ngrams.store(trie.keys)
        self.suffix, self.depth = trie.suffix.int(), trie.depth.to(torch.uint8)
        self.log_prob, self.log_backoff = trie.log_prob, trie.log_backoff

    def forward(self, sentences: Ragged) -> Tensor:
        """[B]: the log probability of each sentence, its end included."""
        return self._in_pieces(sentences, lambda piece: self._word_scores(piece).sum())

    def word_scores(self, sentences: Ragged) -> Ragged:
        """The log probability of each word, then of </s>."""
        scores = self._in_pieces(sentences, lambda piece: self._word_scores(piece).values)
        return Ragged.from_lengths(scores, sentences.lengths + 1)

    @torch.no_grad()
    def _in_pieces(self, sentences: Ragged, score: Callable[[Ragged], Tensor]) -> Tensor:
        """Pieces small enough for the processor's cache."""
        pieces = sentences.split(
            _WORDS_PER_BATCH * len(sentences) // (len(sentences.values) + 1) + 1
        )
        return torch.cat(list(local_map(score, pieces, self.suffix.device)))

    def _word_scores(self, sentences: Ragged) -> Ragged:
        """All n-grams grow by a word a round, for as long as the model has them."""
        text = sentences.wrap(BOS, EOS)
        words, opens = text.values, torch.zeros_like(text.values, dtype=torch.bool)
        opens.index_fill_(0, text.offsets[:-1], True)
        unigram = take(self.ngrams.keys, (words + 1).clamp(0, len(self.ngrams) - 1))
        words = words.masked_fill(unigram != words, UNK)
        matched = words + 1  # the longest n-gram that ends at each word
        backoffs, inner = self.log_prob.new_zeros(len(words)), where_true(~opens)
        at, continues = inner, ~opens.roll(-1)
        context = take(matched, at - 1)
        for _ in range(self.order - 1):
            longer = self.ngrams.find(pack(context, take(words, at)))
            backoffs.index_add_(0, at, take(self.log_backoff, context) * (longer < 0))
            found = where_true(longer >= 0)
            at, longer = take(at, found), take(longer, found)
            matched.index_copy_(0, at, longer)
            going = where_true(take(continues, at))
            at, context = take(at, going) + 1, take(longer, going)
        scores = take(take(self.log_prob, matched) + backoffs, inner)
        return Ragged.from_lengths(scores, sentences.lengths + 1)

    def step(self, contexts: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """log p(word | context), and the longest n-gram that matched. Words must be in range."""
        matched = words + 1
        scores = self.log_prob.new_zeros(len(words))
        pending = where_true(contexts > 0)
        contexts = take(contexts, pending)
        while len(pending):
            longer = self.ngrams.find(pack(contexts, take(words, pending)))
            missed = longer < 0
            matched.index_copy_(0, pending, torch.where(missed, take(matched, pending), longer))
            scores.index_add_(0, pending, take(self.log_backoff, contexts) * missed)
            contexts = take(self.suffix, contexts).long()
            again = where_true(missed & (contexts > 0))
            pending, contexts = take(pending, again), take(contexts, again)
        return scores + take(self.log_prob, matched), matched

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
        values = self.log_prob.new_tensor([entries[ngram] for ngram in ngrams]) * _LN_10
        as_ids = self.ngrams.keys.new_tensor
        keys = as_ids([-1] + [rows[ngram[:-1]] << 32 | ngram[-1] for ngram in ngrams[1:]])
        suffix, depth = as_ids([rows[n[1:]] for n in ngrams]), as_ids([len(n) for n in ngrams])
        self._store(NgramTrie(keys, suffix, depth, *values.T.contiguous().clone()))

    def to_arpa(self, words: Sequence[str]) -> Arpa:
        parents, last = (column[1:].tolist() for column in unpack(self.ngrams.keys))
        ngrams: list[tuple[str, ...]] = [()]
        for parent, word in zip(parents, last, strict=True):
            ngrams.append((*ngrams[parent], words[word]))
        probs, backoffs = ((x / _LN_10).tolist() for x in (self.log_prob, self.log_backoff))
        probs[BOS + 1], backoffs = -99.0, backoffs + [0.0] * (len(probs) - len(backoffs))
        arpa = dict(zip(ngrams, zip(probs, backoffs, strict=True), strict=True))
        del arpa[()], arpa[words[NULL],]
        return arpa

    def prefixes(self) -> Tensor:
        """[rows, order]: the row of each n-gram's first 1, 2, ... words; 0 past its depth."""
        table = self.suffix.new_zeros((len(self.suffix), self.order), dtype=torch.int32)
        parent, start = unpack(self.ngrams.keys)[0], 1
        for column, count in enumerate(torch.bincount(self.depth)[1:].tolist()):
            table[start : start + count] = take(table, parent[start : start + count])
            table[start : start + count, column] = start + positions(count, table)
            start += count
        return table
