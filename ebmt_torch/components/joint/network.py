"""A small network that predicts a translation word by word, following its word alignment.

After Devlin et al. (2014), a word depends on the words before it and on a window around the
source word that it comes from. A pointer also predicts which source word comes next. The network
learns by a sampled softmax whose normaliser is pushed to 1, so scoring needs no softmax.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, linear, pad

from ebmt_torch.components.joint.noise import PairNoise
from ebmt_torch.errors import require_at_least
from ebmt_torch.models.alignment.origins import origin_path
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import hash_columns, scramble
from ebmt_torch.ops.ragged import Ragged, buckets, cells, length_mask, positions, take
from ebmt_torch.ops.segments import group, segment_max
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.text.vocabulary import BOS, EOS, within

_REACH = 2  # the source words that are seen on each side of a word's origin
_HISTORY = 3  # the target words that are seen before a word
_MAX_JUMP = 6  # source words; longer jumps count as this one
_JUMPS = 2 * _MAX_JUMP + 1
_POINTER_SIZE = 32  # of the vectors that choose the next source word
_TOKENS_PER_PASS = 1 << 14  # of candidates that are scored at once
_NORMALISING = 0.2  # the weight of the penalty that holds the softmax's normaliser near 1
_LOG_FLOOR = -12.0  # so that one unknown word cannot decide a sentence
_BLIND_SHARE = 0.3  # of the words that are learned without their history


@dataclass
class JointConfig:
    """The keys under `model.joint`."""

    epochs: int = 4  # 0 for no network
    max_steps: int = 12_000  # of 768 words; a large corpus gets fewer epochs, or is sampled
    growth: int | None = None  # of a step's words; by default 1, and up to 4 on a GPU
    embedding: int = 96
    hidden: int = 192
    learning_rate: float = 0.005
    dropout: float = 0.15
    seed: int | None = None  # by default, that of the run

    def __post_init__(self) -> None:
        require_at_least(0, epochs=self.epochs, learning_rate=self.learning_rate)
        require_at_least(0, dropout=min(self.dropout, 1 - self.dropout))
        require_at_least(1, embedding=self.embedding, hidden=self.hidden, max_steps=self.max_steps)
        require_at_least(1, growth=1 if self.growth is None else self.growth)


def _windows(vectors: Tensor, before: int, after: int) -> Tensor:
    """[B, L, D] to [B, L, (before + 1 + after) * D]."""
    padded = pad(vectors, (0, 0, before, after))
    length = vectors.shape[1]
    return torch.cat([padded[:, at : at + length] for at in range(before + 1 + after)], 2)


class JointModel(Resizable):
    """Predicts each target word, and which source word it comes from.

    `origins`, wherever it is taken, is shaped like the target, and gives the source position behind
    each word.
    """

    def __init__(self, config: JointConfig) -> None:
        super().__init__()
        self.config = config
        self.source_vectors = nn.Parameter(torch.zeros(0))
        self.target_vectors = nn.Parameter(torch.zeros(0))
        self.output_vectors = nn.Parameter(torch.zeros(0))
        self.output_bias = nn.Parameter(torch.zeros(0))
        self.window = nn.Parameter(torch.zeros(0))
        self.topic = nn.Parameter(torch.zeros(0))
        self.history = nn.Parameter(torch.zeros(0))
        self.jumps = nn.Parameter(torch.zeros(0))  # the last row stands for "history unknown"
        self.output = nn.Parameter(torch.zeros(0))
        self.query = nn.Parameter(torch.zeros(0))
        self.key = nn.Parameter(torch.zeros(0))

    @property
    def is_trained(self) -> bool:
        return len(self.output_bias) > 0

    def initialize(self, source_size: int, counts: Tensor) -> None:
        size = self.config.embedding
        hidden = self.config.hidden
        for name, shape, spread in (
            ("source_vectors", (source_size, size), 0.1),
            ("target_vectors", (len(counts), size), 0.1),
            ("output_vectors", (len(counts), size), 0.02),
            ("window", (hidden, (2 * _REACH + 1) * size), 0.1),
            ("topic", (hidden, 2 * size), 0.1),
            ("history", (hidden, (_HISTORY + 1) * size), 0.1),
            ("jumps", (_JUMPS + 1, hidden), 0.1),
            ("output", (size, hidden), 0.1),
            ("query", (_POINTER_SIZE + _JUMPS + 1, hidden), 0.02),
            ("key", (_POINTER_SIZE, hidden), 0.02),
        ):
            setattr(self, name, nn.Parameter(counts.new_empty(shape).normal_(0, spread)))
        self.output_bias = nn.Parameter((counts / counts.sum()).log())

    def _embed(self, words: Tensor, table: Tensor, noise: PairNoise | None = None) -> Tensor:
        """`noise` is given only in training, where the tables take sparse gradients."""
        return embedding(within(words, len(table)), table, sparse=bool(noise) and table.is_leaf)

    def _encode(self, source: Ragged, noise: PairNoise | None = None) -> tuple[Tensor, Tensor]:
        """[B, I + 2, H] for the source between <s> and </s>, and its mask."""
        text = source.wrap(BOS, EOS)
        words = text.padded()
        mask = length_mask(text.lengths, words.shape[1])
        vectors = self._embed(words, self.source_vectors, noise) * mask[:, :, None]
        vectors = noise.dropout(vectors, "source") if noise else vectors
        # The first word says much about the whole, such as what kind of question it is.
        topic = torch.cat([vectors.sum(1) / text.lengths[:, None].sqrt(), vectors[:, 1]], 1)
        topic = linear(topic, self.topic)
        return linear(_windows(vectors, _REACH, _REACH), self.window) + topic[:, None], mask

    def _predict(self, states: Tensor) -> Tensor:
        return linear(states.relu(), self.output)

    def _word_scores(
        self, predictions: Tensor, words: Tensor, noise: PairNoise | None = None
    ) -> Tensor:
        own = (predictions * self._embed(words, self.output_vectors, noise)).sum(1)
        return own + self._embed(words, self.output_bias[:, None])[:, 0]

    def _histories(self, text: Ragged, at: Tensor, noise: PairNoise | None) -> Tensor:
        """[steps, H]: what the words so far say, at these places of the padded text."""
        vectors = self._embed(text.padded()[:, :-1], self.target_vectors, noise)
        vectors = noise.dropout(vectors, "target") if noise else vectors
        so_far = vectors.cumsum(1) / (positions(vectors.shape[1], at)[:, None] + 1).sqrt()
        history = torch.cat([_windows(vectors, _HISTORY - 1, 0), so_far], 2).flatten(0, 1)
        return linear(take(history, at), self.history)

    def _follow(
        self,
        encoded: Tensor,
        keys: Tensor,
        mask: Tensor,
        sentence: Tensor,
        target: Ragged,
        origins: Ragged,
        noise: PairNoise | None = None,
    ) -> tuple[Ragged, Tensor, Tensor, Tensor, Tensor]:
        """Flat over the distinct steps: their words, source states, histories, log p(origin).

        Before those comes the step of each word and </s>. Candidates that start alike share steps.
        """
        origins = origins.knowing(longest=target.longest)
        text = target.wrap(BOS, EOS)
        path = origin_path(origins, take(mask.sum(1), sentence) - 2)
        words = text.without_first()
        steps = path.padded()
        shape = len(words), steps.shape[1] - 1
        at = words.owner * shape[1] + words.rank
        here = take(steps[:, 1:].flatten(), at)
        first = member = positions(len(at), at)
        if not noise:
            own = words.with_values(scramble(hash_columns(words.rank, words.values, here)))
            so_far = take(own.padded().cumsum(1).flatten(), at)
            first, member = group(so_far + take(sentence, words.owner))
        at = take(at, first)
        here = take(here, first)
        history = self._histories(text, at, noise)

        before = take(steps[:, :-1].flatten(), at)
        columns = positions(mask.shape[1], mask)
        owner = take(sentence, take(words.owner, first))
        states = encoded.flatten(0, 1)
        query = linear((take(states, owner * len(columns) + before) + history).relu(), self.query)
        probe, by_jump, by_visit = query.split([_POINTER_SIZE, _JUMPS, 1], 1)
        probes = probe.new_zeros(shape[0] * shape[1], _POINTER_SIZE).index_copy(0, at, probe)
        jumps = (columns - before[:, None]).clamp(-_MAX_JUMP, _MAX_JUMP) + _MAX_JUMP
        visited = take((steps[:, :-1, None] == columns).cumsum(1).flatten(0, 1), at) > 0
        affinity = (probes.unflatten(0, shape) @ take(keys, sentence).mT).flatten(0, 1)
        logits = take(affinity, at) + by_jump.gather(1, jumps) + by_visit * visited
        pointer = logits.masked_fill(~take(mask, owner), -torch.inf).log_softmax(1)
        history = history + take(self.jumps, jumps.gather(1, here[:, None])[:, 0])
        chosen = pointer.gather(1, here[:, None])[:, 0]
        states = take(states, owner * len(columns) + here)
        return words.with_values(member), take(words.values, first), states, history, chosen

    def forward(self, source: Ragged, sentence: Tensor, target: Ragged, origins: Ragged) -> Tensor:
        """[C, 2]: the log scores of the words and of the order of translations of `sentence`."""
        encoded, mask = self._encode(source)
        keys = linear(encoded.relu(), self.key)
        result = encoded.new_zeros(len(target), 2)
        longest = segment_max(target.lengths.float(), sentence, len(source))
        by_sentence = sentence.argsort(stable=True)  # so that its candidates stay together
        budget = _TOKENS_PER_PASS * growth(sentence.device)
        for part in buckets(take(longest, sentence[by_sentence]).long() + 1, budget, 1):
            rows = take(by_sentence, part)
            own = target[rows]
            texts = take(sentence, rows), own, origins.select(rows, len(own.values))
            steps, words, states, history, order = self._follow(encoded, keys, mask, *texts)
            scores = self._word_scores(self._predict(states + history), words)
            columns = (take(x.clamp(_LOG_FLOOR, 1), steps.values) for x in (scores, order))
            sums = [steps.with_values(column).sum() for column in columns]
            result = result.index_copy(0, rows, torch.stack(sums, 1).to(result.dtype))
        return result

    def word_scores(self, source: Ragged, sentence: Tensor, word: Tensor) -> Tensor:
        """For pairs sorted by input: log sum_i p(word | the window around i)."""
        encoded, mask = self._encode(source)
        words = Ragged.from_owners(word, sentence, len(source))
        padded = words.padded()
        scores = (
            self._embed(padded, self.output_vectors) @ self._predict(encoded + self.jumps[-1]).mT
        )
        inner = mask & mask.roll(-1, 1) & (positions(mask.shape[1], mask) > 0)
        inner[:, -1] = False
        scores = scores.masked_fill(~inner[:, None], -torch.inf).logsumexp(2)
        scores = scores + self._embed(padded, self.output_bias[:, None])[:, :, 0]
        return cells(scores, words.owner, words.rank).clamp(_LOG_FLOOR, 1)

    def loss(
        self,
        source: Ragged,
        target: Ragged,
        origins: Ragged,
        negatives: tuple[Tensor, Tensor],
        noise: PairNoise,
    ) -> Tensor:
        """Summed over the words. `negatives` has sampled words, and their log expected counts."""
        samples, expected = negatives
        encoded, mask = self._encode(source, noise)
        keys = linear(encoded.relu(), self.key)
        sentence = positions(len(source), samples)
        steps, words, states, history, order = self._follow(
            encoded, keys, mask, sentence, target, origins, noise
        )
        # Some words are predicted without their history, which is how `word_scores` asks.
        blind = noise.probs(steps, "blind") < _BLIND_SHARE
        predictions = self._predict(states + torch.where(blind[:, None], self.jumps[-1], history))
        real = self._word_scores(predictions, words, noise)
        bias = take(self.output_bias, samples) - expected
        fake = linear(predictions, self._embed(samples, self.output_vectors, noise), bias)
        fake = fake.masked_fill(samples == words[:, None], -torch.inf)
        total = torch.logaddexp(real, fake.logsumexp(1))  # estimates the softmax's normaliser
        return (total - real + _NORMALISING * total.square() - order).sum()
