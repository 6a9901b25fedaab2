"""The chart of the head transducers: items of span, head pair and state, built bottom up.

item[i, i+1, pair, HEAD]   -> a translation of word i
item[i, j, pair, move]     -> item[i, k, pair, state] item[k, j, other, any], or the mirror image
item[i, j, pair, (0, +-1)] -> item[i, j, pair, state] and an inserted word
FINISHED[i, j]             -> item[i, j, pair, state], which stops
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.models.transducers.biparse import HEAD, move_of
from ebmt_torch.models.transducers.word_transducers import WordTransducers, pair_keys
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import best_per_key, equal_ranges, top_per_segment
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import FINISHED, INSERTED, ITEM, LEVELS_PER_WIDTH, Options
from ebmt_torch.text.vocabulary import NONTERMINAL, NULL

_EDGES_PER_ITEM = 4  # the ways to build an item that go on into the forest


@dataclass(frozen=True)
class _Items:
    """N items of the chart. Each is a span, its pair of head words, and its transducer's state."""

    token: Tensor  # where the span starts, counted through the whole batch
    width: Tensor
    pair: Tensor
    state: Tensor
    silent: Tensor  # a word that writes nothing, and so cannot be a head
    score: Tensor  # of the best derivation, for pruning

    def __getitem__(self, rows: Tensor) -> "_Items":
        return _Items(*(take(column, rows) for column in vars(self).values()))

    def __add__(self, other: "_Items") -> "_Items":
        return _Items(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def kind(self) -> Tensor:
        inserted = (self.state // 3 == 1) & (self.state != HEAD)
        return hash_columns(self.pair, self.state) * LEVELS_PER_WIDTH + torch.where(
            inserted, INSERTED, ITEM
        )


class Transduction:
    """Parses the words of clauses with head transducers, and turns the parses into options.

    `weights` score the labels, so that each span can keep only its `beam` best items.
    """

    def __init__(
        self,
        inputs: Ragged,
        transducers: WordTransducers,
        lexicon: Lexicon,
        weights: LogLinear,
        beam: int,
    ) -> None:
        self.inputs = inputs
        self.machine = transducers.machine
        self.insertions = transducers.insertions
        self.lexicon = lexicon
        self.weights = weights
        self.beam = beam
        self.parts: list[Options] = []

    def options(self, words: Options, room: Tensor) -> Options:
        """`words` translate single words. `room` [tokens] is the widest span to start at each."""
        items = self._with_insertions(self._leaves(words, room))
        for width in range(2, int(room.max()) + 1):
            items += self._with_insertions(self._attach(items, room, width))
        stops = self.machine.stop(items.pair, items.state)
        labels = Labels.of(self._rows(stops, NONTERMINAL), transitions=stops)
        self._emit(items, labels, items, kind=FINISHED)
        return Options.cat(self.parts)

    def _score(self, labels: Labels) -> Tensor:
        return self.weights.forward(labels.features, labels.names)

    def _leaves(self, words: Options, room: Tensor) -> _Items:
        token = take(self.inputs.offsets, words.sentence) + words.spans[:, 0, 0]
        wanted = where_true(take(room, token) > 0)
        token = token[wanted]
        labels = words.labels[words.label[wanted]]
        pair = pair_keys(take(self.inputs.values, token), labels.outputs)
        one = torch.ones_like(token)
        silent = labels.outputs.lengths == 0
        return self._keep(_Items(token, one, pair, HEAD * one, silent, self._score(labels)), labels)

    def _attach(self, items: _Items, room: Tensor, width: int) -> _Items:
        """Join every two neighbours that make up `width`, with either as the head."""
        keys, order = (items.token * width + items.width).sort(stable=True)
        left = where_true(take(room, items.token) >= width)
        wanted = (items.token + items.width)[left] * width + width - items.width[left]
        row, neighbour = equal_ranges(keys, wanted)
        left = take(left, row)
        right = take(order, neighbour)

        alpha = torch.cat([torch.ones_like(left), -torch.ones_like(left)])
        head = torch.cat([left, right])
        dependent = torch.cat([right, left])
        silent = take(items.silent, dependent)
        row, side = expand((2 - silent.long()) * ~take(items.silent, head))
        beta = (2 * side - 1) * ~take(silent, row)
        head = take(head, row)
        dependent = take(dependent, row)
        move = move_of(alpha[row], beta)
        heads = items[head]
        others = items[dependent]
        cost = self.machine(heads.pair, heads.state, move, others.pair)
        cost = cost + self.machine.stop(others.pair, others.state)
        labels = Labels.of(self._rows(cost, NONTERMINAL, NONTERMINAL), transitions=cost)
        joined = _Items(
            torch.minimum(heads.token, others.token),
            heads.width + others.width,
            heads.pair,
            move,
            heads.silent,
            heads.score + others.score + self._score(labels),
        )
        tails = torch.where(beta < 0, dependent, head), torch.where(beta < 0, head, dependent)
        return self._keep(joined, labels, *(items[tail] for tail in tails))

    def _with_insertions(self, items: _Items) -> _Items:
        row, choice = expand(2 * len(self.insertions) * ~items.silent)
        heads = items[row]
        word = take(self.insertions, choice // 2)
        beta = 2 * (choice % 2) - 1
        empty = torch.full_like(word, NULL)
        nonterminal = torch.full_like(word, NONTERMINAL)
        move = move_of(0, beta)
        pair = pair_keys(empty, Ragged.from_lengths(word, torch.ones_like(word)))
        cost = self.machine(heads.pair, heads.state, move, pair)
        cost = cost + self.machine.stop(pair, torch.full_like(pair, HEAD))
        tokens = torch.stack(
            [torch.where(beta < 0, word, nonterminal), torch.where(beta < 0, nonterminal, word)], 1
        )
        labels = Labels.of(
            Ragged.from_lengths(tokens.flatten(), torch.full_like(word, 2)),
            transitions=cost,
            insertions=1,
            lexical_target=self.lexicon(empty, word)[:, 0],
        )
        score = heads.score + self._score(labels)
        grown = _Items(heads.token, heads.width, heads.pair, move, heads.silent, score)
        return items + self._keep(grown, labels, heads)

    def _keep(self, made: _Items, labels: Labels, *tails: _Items) -> _Items:
        """Each span's best items, with the best few ways to make each."""
        best, member = best_per_key(made.score, hash_columns(made.token, made.kind))
        best = best[top_per_segment(made.score[best], made.token[best], self.beam)]
        edges = where_true(torch.isin(member, member[best]))
        edges = edges[top_per_segment(made.score[edges], member[edges], _EDGES_PER_ITEM)]
        self._emit(made[edges], labels[edges], *(tail[edges] for tail in tails))
        return made[best]

    def _emit(self, made: _Items, labels: Labels, *tails: _Items, kind: int | None = None) -> None:
        spans = made.token.new_zeros(len(labels), 3, 2)
        kinds = made.token.new_zeros(len(labels), 3)
        for number, items in enumerate((made, *tails)):
            start = take(self.inputs.rank, items.token)
            spans[:, number] = torch.stack([start, start + items.width], 1)
            kinds[:, number] = items.kind if number or kind is None else kind
        sentence = take(self.inputs.owner, made.token)
        self.parts.append(Options(sentence, spans, positions(len(labels), spans), labels, kinds))

    def _rows(self, like: Tensor, *tokens: int) -> Ragged:
        values = self.inputs.values.new_tensor(tokens).repeat(len(like))
        return Ragged(values, positions(len(like) + 1, values) * len(tokens))
