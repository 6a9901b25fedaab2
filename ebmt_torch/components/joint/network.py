"""A small network that predicts a translation word by word, following its word alignment.

Each target word has an *origin*: the source position that it translates. A *step* first chooses the
next origin, with a pointer over the source, and then writes a word. After Devlin et al. (2014), the
word depends on the words before it (its *history*) and on a window around its origin. The network
learns by a sampled softmax whose normaliser is pushed to 1, so scoring needs no softmax.

When "red car" becomes "voiture rouge", the first step jumps from <s> to "car" and writes "voiture".
The second jumps back to "red" and writes "rouge", and the last jumps to </s> and writes </s>. The
origins are given by a word aligner, so the network only scores translations and never searches.

Shapes: B sources of up to I words; C translations of up to J words; T steps; D numbers in a word's
vector, and H in a hidden state. `take(a, i)` is `a[i]`. A `Ragged` is a flat tensor of `values`
that is cut into rows; `owner` is each value's row, and `rank` its position there. `PairNoise` makes
the random choices of training, such as dropout.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, linear, pad

from ebmt_torch.components.joint.noise import PairNoise
from ebmt_torch.errors import require_at_least
from ebmt_torch.models.alignment.origins import origin_path
from ebmt_torch.ops.devices import fastest_dtype
from ebmt_torch.ops.growth import cache_step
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
_TOKENS_PER_PASS = 1 << 12  # of candidates that are scored at once
_LEAST_ROUNDED = 256  # rows; a smaller product gains nothing from bfloat16
_ROW_MULTIPLE = 64  # that the rows of a larger one are padded to
_NORMALISING = 0.2  # the weight of the penalty that holds the softmax's normaliser near 1
_LOG_FLOOR = -12.0  # so that one unknown word cannot decide a sentence
_BLIND_SHARE = 0.3  # of the words that are learned without their history


@dataclass
class JointConfig:
    """The keys under `model.joint`."""

    epochs: int = 4  # 0 for no network
    max_steps: int = 12_000  # of 768 words; a large corpus gets fewer epochs, or is sampled
    growth: int | None = None  # of a step's words; by default 1, and up to 4 on a GPU
    embedding: int = 96  # the width of a word's vector
    hidden: int = 192  # the width of the hidden layer
    learning_rate: float = 0.005
    dropout: float = 0.15
    seed: int | None = None  # by default, that of the run

    def __post_init__(self) -> None:
        require_at_least(0, epochs=self.epochs, learning_rate=self.learning_rate)
        require_at_least(0, dropout=min(self.dropout, 1 - self.dropout))
        require_at_least(1, embedding=self.embedding, hidden=self.hidden, max_steps=self.max_steps)
        require_at_least(1, growth=1 if self.growth is None else self.growth)


class _Source(NamedTuple):
    """Encoded sources, each between <s> and </s>."""

    states: Tensor  # [B, I + 2, H]
    keys: Tensor  # [B, I + 2, _POINTER_SIZE]: what the pointer sees of each position
    mask: Tensor  # [B, I + 2]: false for padding


class _Steps(NamedTuple):
    """The T steps of C translations: one for each word, and one for </s>."""

    of_translation: Ragged  # [C] rows of steps; translations that start alike may share some
    word: Tensor  # [T]
    sentence: Tensor  # [T]: its source
    origin: Tensor  # [T]: a position in the source, where <s> is 0
    last_origin: Tensor  # [T]: that of the step before
    cell: Tensor  # [T]: its place in the flattened table [C, J + 1] of padded translations
    paths: Tensor  # [C, J + 2]: the origins of whole translations, from that of <s> on


class _Context(NamedTuple):
    """What the network knows at each step before it writes the word."""

    source_state: Tensor  # [T, H]: at the origin
    history: Tensor  # [T, H]: of the words so far, and of the jump to the origin
    origin_log_prob: Tensor  # [T]: by the pointer


def _windows(vectors: Tensor, before: int, after: int) -> Tensor:
    """Put each vector end to end with its neighbours: [B, L, D] to [B, L, window size * D]."""
    padded = pad(vectors, (0, 0, before, after))
    length = vectors.shape[1]
    shifted = [padded[:, shift : shift + length] for shift in range(before + 1 + after)]
    return torch.cat(shifted, 2)


def _project(vectors: Tensor, weight: Tensor, noise: PairNoise | None) -> Tensor:
    """`linear`, for vectors [..., D]. `noise` is given only in training.

    Half of training's time goes to these products, so a CPU that has bfloat16 makes them in that.
    """
    may_round = noise is not None and weight.is_cpu and weight.dtype == torch.float32
    rows = vectors.flatten(0, -2)
    if not may_round or len(rows) < _LEAST_ROUNDED or fastest_dtype(weight.device) == weight.dtype:
        return linear(vectors, weight)
    # The library prepares a routine for each shape that it meets, so there must be few shapes.
    padded = pad(rows.bfloat16(), (0, 0, 0, -len(rows) % _ROW_MULTIPLE))
    products = linear(padded, weight.bfloat16())[: len(rows)]
    return products.float().view(*vectors.shape[:-1], -1)


def _list_steps(
    text: Ragged, origins: Ragged, sentence: Tensor, source_mask: Tensor, share: bool
) -> _Steps:
    """List the steps of translations of the sources `sentence`. `text` has <s> and </s>.

    With `share`, translations of one source that start with the same words and origins have those
    steps in common, which saves work on a list of similar candidates.
    """
    source_lengths = take(source_mask.sum(1), sentence) - 2
    paths = origin_path(origins, source_lengths)
    words = text.without_first()
    padded_paths = paths.padded()
    cell = words.owner * (padded_paths.shape[1] - 1) + words.rank
    origin = take(padded_paths[:, 1:].flatten(), cell)
    if share:
        # A running sum of hashes stands for all that a translation has done up to each word.
        hashes = words.with_values(scramble(hash_columns(words.rank, words.values, origin)))
        prefix_hashes = take(hashes.padded().cumsum(1).flatten(), cell)
        word_of_step, step_of_word = group(prefix_hashes + take(sentence, words.owner))
    else:
        step_of_word = positions(len(cell), cell)
        word_of_step = step_of_word
    cell = take(cell, word_of_step)
    return _Steps(
        of_translation=words.with_values(step_of_word),
        word=take(words.values, word_of_step),
        sentence=take(sentence, take(words.owner, word_of_step)),
        origin=take(origin, word_of_step),
        last_origin=take(padded_paths[:, :-1].flatten(), cell),
        cell=cell,
        paths=padded_paths,
    )


def _sum_steps(scores: Tensor, of_translation: Ragged) -> Tensor:
    """Sum the log scores [T] of each translation's steps, with a bound on what one can add."""
    bounded = scores.clamp(_LOG_FLOOR, 1)
    return of_translation.with_values(take(bounded, of_translation.values)).sum()


class JointModel(Resizable):
    """Predicts each target word, and which source word it comes from.

    `origins`, wherever it is taken, is shaped like the target, and gives the source position behind
    each word.
    """

    def __init__(self, config: JointConfig) -> None:
        super().__init__()
        self.config = config
        # All are empty until `initialize`, as their sizes depend on the corpus.
        self.source_vectors = nn.Parameter(torch.zeros(0))
        self.target_vectors = nn.Parameter(torch.zeros(0))  # of a word in the history
        self.output_vectors = nn.Parameter(torch.zeros(0))  # of a word that is predicted
        self.output_bias = nn.Parameter(torch.zeros(0))
        self.window = nn.Parameter(torch.zeros(0))  # reads the source words around a position
        self.topic = nn.Parameter(torch.zeros(0))  # reads the source as a whole
        self.history = nn.Parameter(torch.zeros(0))  # reads the target words so far
        self.jumps = nn.Parameter(torch.zeros(0))  # the last row stands for "history unknown"
        self.output = nn.Parameter(torch.zeros(0))
        self.query = nn.Parameter(torch.zeros(0))  # this and `key` are the pointer's
        self.key = nn.Parameter(torch.zeros(0))

    @property
    def is_trained(self) -> bool:
        return len(self.output_bias) > 0

    def initialize(self, source_size: int, counts: Tensor) -> None:
        """Draw random weights. `counts` says how often each target word is to be predicted."""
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
        """Look up the words' vectors. A word that is newer than the table counts as <unk>.

        `noise` is given only in training, where the tables take sparse gradients.
        """
        is_sparse = noise is not None and table.is_leaf
        return embedding(within(words, len(table)), table, sparse=is_sparse)

    def _encode(self, source: Ragged, noise: PairNoise | None = None) -> tuple[Tensor, Tensor]:
        """Give the states [B, I + 2, H] of the sources between <s> and </s>, and their mask."""
        text = source.wrap(BOS, EOS)
        words = text.padded()
        mask = length_mask(text.lengths, words.shape[1])
        vectors = self._embed(words, self.source_vectors, noise) * mask[:, :, None]
        if noise is not None:
            vectors = noise.dropout(vectors, "source")
        all_words = vectors.sum(1) / text.lengths[:, None].sqrt()
        # The first word says much about the whole, such as what kind of question it is.
        first_word = vectors[:, 1]
        topic = linear(torch.cat([all_words, first_word], 1), self.topic)
        states = _project(_windows(vectors, _REACH, _REACH), self.window, noise) + topic[:, None]
        return states, mask

    def _encode_with_keys(self, source: Ragged, noise: PairNoise | None = None) -> _Source:
        states, mask = self._encode(source, noise)
        return _Source(states, _project(states.relu(), self.key, noise), mask)

    def _predict(self, states: Tensor, noise: PairNoise | None = None) -> Tensor:
        """Turn states [..., H] into vectors [..., D], to compare with the `output_vectors`."""
        return _project(states.relu(), self.output, noise)

    def _word_scores(
        self, predictions: Tensor, words: Tensor, noise: PairNoise | None = None
    ) -> Tensor:
        """Give the log score [T] of each word [T] under its prediction [T, D]."""
        agreement = (predictions * self._embed(words, self.output_vectors, noise)).sum(1)
        bias = self._embed(words, self.output_bias[:, None])[:, 0]
        return agreement + bias

    def _histories(self, text: Ragged, cell: Tensor, noise: PairNoise | None) -> Tensor:
        """Encode the words before each step [T, H]: the last few one by one, and all as a sum."""
        vectors = self._embed(text.padded()[:, :-1], self.target_vectors, noise)  # [C, J + 1, D]
        if noise is not None:
            vectors = noise.dropout(vectors, "target")
        width = vectors.shape[1]
        so_far = take(vectors.cumsum(1).flatten(0, 1), cell) / (cell % width + 1)[:, None].sqrt()
        # Each translation gets rows of zeros before its first word, which moves its cells on.
        padded = pad(vectors, (0, 0, _HISTORY - 1, 0)).flatten(0, 1)
        first_row = cell + cell // width * (_HISTORY - 1)
        rows = first_row[:, None] + positions(_HISTORY, cell)
        last_few = take(padded, rows.flatten()).view(len(cell), -1)  # [T, _HISTORY * D]
        return _project(torch.cat([last_few, so_far], 1), self.history, noise)

    def _point(
        self, source: _Source, sentence: Tensor, steps: _Steps, state: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Give each source position's log probability [T, I + 2] of being a step's origin.

        `state` [T, H] is the network's before the step. A position is scored by its content, by
        the length of the jump to it, and by whether it has been an origin before. The second
        result [T, I + 2] has those jumps, as rows of `self.jumps`.
        """
        query = linear(state, self.query)
        content_query, jump_scores, visit_score = query.split([_POINTER_SIZE, _JUMPS, 1], 1)

        # The queries are laid out by translation, so that one product meets each source's keys.
        count = len(steps.paths)
        width = steps.paths.shape[1] - 1
        padded_queries = content_query.new_zeros(count * width, _POINTER_SIZE)
        padded_queries = padded_queries.index_copy(0, steps.cell, content_query)

        position = positions(source.mask.shape[1], source.mask)
        jumps = (position - steps.last_origin[:, None]).clamp(-_MAX_JUMP, _MAX_JUMP) + _MAX_JUMP
        visits = (steps.paths[:, :-1, None] == position).cumsum(1).flatten(0, 1)
        is_visited = take(visits, steps.cell) > 0
        del visits  # it is large

        content = padded_queries.unflatten(0, (count, width)) @ take(source.keys, sentence).mT
        logits = take(content.flatten(0, 1), steps.cell) + jump_scores.gather(1, jumps)
        logits = logits + visit_score * is_visited
        is_padding = ~take(source.mask, steps.sentence)
        return logits.masked_fill(is_padding, -torch.inf).log_softmax(1), jumps

    def _follow(
        self,
        source: _Source,
        sentence: Tensor,
        target: Ragged,
        origins: Ragged,
        noise: PairNoise | None = None,
    ) -> tuple[_Steps, _Context]:
        """Follow translations of the sources `sentence` [C] step by step, along their origins."""
        origins = origins.knowing(longest=target.longest)  # which spares a read from the device
        text = target.wrap(BOS, EOS)
        steps = _list_steps(text, origins, sentence, source.mask, share=noise is None)
        history = self._histories(text, steps.cell, noise)

        states = source.states.flatten(0, 1)
        first_state = steps.sentence * source.mask.shape[1]  # that of each step's <s>
        state_before = (take(states, first_state + steps.last_origin) + history).relu()
        log_probs, jumps = self._point(source, sentence, steps, state_before)
        del state_before  # it is large

        origin = steps.origin[:, None]
        history = history + take(self.jumps, jumps.gather(1, origin)[:, 0])
        origin_log_prob = log_probs.gather(1, origin)[:, 0]
        return steps, _Context(take(states, first_state + steps.origin), history, origin_log_prob)

    def forward(self, source: Ragged, sentence: Tensor, target: Ragged, origins: Ragged) -> Tensor:
        """Score C translations of the sources `sentence` [C].

        The result [C, 2] has the log score of each one's words, and that of its order.
        """
        encoded = self._encode_with_keys(source)
        result = encoded.states.new_zeros(len(target), 2)
        # Translations are scored in parts of similar length. Those of one source stay together.
        longest = segment_max(target.lengths.float(), sentence, len(source))
        by_sentence = sentence.argsort(stable=True)
        sizes = take(longest, sentence[by_sentence]).long() + 1
        for part in buckets(sizes, cache_step(_TOKENS_PER_PASS, sentence.device), 1):
            rows = take(by_sentence, part)
            texts = target[rows]
            text_origins = origins.select(rows, len(texts.values))
            steps, context = self._follow(encoded, take(sentence, rows), texts, text_origins)
            word_scores = self._word_scores(
                self._predict(context.source_state + context.history), steps.word
            )
            word_sums = _sum_steps(word_scores, steps.of_translation)
            order_sums = _sum_steps(context.origin_log_prob, steps.of_translation)
            sums = torch.stack([word_sums, order_sums], 1)
            result = result.index_copy(0, rows, sums.to(result.dtype))
        return result

    def word_scores(self, source: Ragged, sentence: Tensor, word: Tensor) -> Tensor:
        """Score target words by their sources alone: log sum_i p(word | the window around i).

        `sentence` [N] gives the source of each `word` [N], and must be sorted.
        """
        states, mask = self._encode(source)
        words = Ragged.from_owners(word, sentence, len(source))
        padded = words.padded()  # [B, words]
        no_history = self.jumps[-1]
        # [B, words, I + 2]
        scores = self._embed(padded, self.output_vectors) @ self._predict(states + no_history).mT

        # Only real words can be origins: not <s>, nor </s>, after which the mask is false.
        is_word = mask & mask.roll(-1, 1) & (positions(mask.shape[1], mask) > 0)
        is_word[:, -1] = False
        scores = scores.masked_fill(~is_word[:, None], -torch.inf).logsumexp(2)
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
        """Give the loss of B pairs, summed over their words.

        `negatives` has the words that were sampled to stand in for the whole vocabulary, and the
        logarithm of how often each was expected in that sample.
        """
        samples, log_expected = negatives
        encoded = self._encode_with_keys(source, noise)
        sentence = positions(len(source), samples)
        steps, context = self._follow(encoded, sentence, target, origins, noise)

        # Some words are predicted without their history, which is how `word_scores` asks.
        is_blind = noise.probs(steps.of_translation, "blind") < _BLIND_SHARE
        history = torch.where(is_blind[:, None], self.jumps[-1], context.history)
        predictions = self._predict(context.source_state + history, noise)
        del history  # it is large
        word_scores = self._word_scores(predictions, steps.word, noise)  # [T]

        sample_bias = take(self.output_bias, samples) - log_expected
        sample_vectors = self._embed(samples, self.output_vectors, noise)
        sample_scores = _project(predictions, sample_vectors, noise) + sample_bias  # [T, samples]
        sample_scores = sample_scores.masked_fill(samples == steps.word[:, None], -torch.inf)
        log_normaliser = torch.logaddexp(word_scores, sample_scores.logsumexp(1))  # an estimate
        word_loss = log_normaliser - word_scores
        penalty = _NORMALISING * log_normaliser.square()
        return (word_loss + penalty - context.origin_log_prob).sum()
