"""The chart of the head transducers: items of span, head pair and state, built bottom up.

A head transducer is a small automaton that starts from a *pair*: a source word and its translation.
By each *move* it reads a dependent on the side alpha and writes it on the side beta, where -1 is
left, +1 is right, and 0 means no word. Its *state* is its last move, or HEAD before the first.

Take 写 书, "write book". The pair (写, wrote) reads the pair (书, book) on its right and writes it
on its right, which is the move (+1, +1). Before that, (书, book) may insert "a" on its left by the
move (0, -1). The result is "wrote a book". An *item* is such a partial parse, and these rules make
them:

item[i, i+1, pair, HEAD]   -> a translation of word i
item[i, j, pair, move]     -> item[i, k, pair, state] item[k, j, other, any], or the mirror image
item[i, j, pair, (0, +-1)] -> item[i, j, pair, state] and an inserted word
FINISHED[i, j]             -> item[i, j, pair, state], which stops

The parses go to the decoder as *options*, one for each use of a rule. An option makes a node for a
span from up to two other nodes, its *tails*. Its *label* has its features and the words that it
writes, with a NONTERMINAL for each tail. A node's *kind* is its nonterminal symbol.

`inputs` is a `Ragged`: the words of a batch in one flat tensor, where `owner` is each word's
sentence and `rank` its position there. `take(a, i)` is `a[i]`, and `expand([2, 1])` gives the
indices of two nested loops, [0, 0, 1] and [0, 1, 0].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    pair: Tensor  # the key of the head word and its translation
    state: Tensor
    silent: Tensor  # whether it is a word that writes nothing, and so cannot be a head
    score: Tensor  # of the best derivation, for pruning

    def __getitem__(self, rows: Tensor) -> "_Items":
        return _Items(
            token=take(self.token, rows),
            width=take(self.width, rows),
            pair=take(self.pair, rows),
            state=take(self.state, rows),
            silent=take(self.silent, rows),
            score=take(self.score, rows),
        )

    def __add__(self, other: "_Items") -> "_Items":
        """These items, and then the others."""
        return _Items(
            token=torch.cat([self.token, other.token]),
            width=torch.cat([self.width, other.width]),
            pair=torch.cat([self.pair, other.pair]),
            state=torch.cat([self.state, other.state]),
            silent=torch.cat([self.silent, other.silent]),
            score=torch.cat([self.score, other.score]),
        )

    @property
    def kind(self) -> Tensor:
        """[N]: the nonterminal symbol of each item's node, which stands for its pair and state.

        Its remainder by LEVELS_PER_WIDTH is a level. The chart builds the nodes of a span in the
        order of their levels, so an item with an inserted word needs the higher one.
        """
        reads_nothing = self.state // 3 == 1  # a move is 3 * (alpha + 1) + beta + 1
        is_insertion = reads_nothing & (self.state != HEAD)
        level = torch.where(is_insertion, INSERTED, ITEM)
        return hash_columns(self.pair, self.state) * LEVELS_PER_WIDTH + level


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
        self.insertions = transducers.insertions  # the target words that may come from nothing
        self.lexicon = lexicon
        self.weights = weights
        self.beam = beam
        self.parts: list[Options] = []  # all that `_emit` has made so far

    def options(self, words: Options, room: Tensor) -> Options:
        """An option for each use of a rule in the parses.

        `words` translate single words. `room` [tokens] is the widest span to start at each token.
        """
        items = self._with_insertions(self._leaves(words, room))
        for width in range(2, int(room.max()) + 1):
            items += self._with_insertions(self._attach(items, room, width))
        stops = self.machine.stop(items.pair, items.state)
        labels = Labels.of(self._only_gaps(len(stops), 1), transitions=stops)
        self._emit(items, labels, tails=[items], kind=FINISHED)
        return Options.cat(self.parts)

    def _score(self, labels: Labels) -> Tensor:
        return self.weights.forward(labels.features, labels.names)

    def _leaves(self, words: Options, room: Tensor) -> _Items:
        """An item for each translation of each word that lies in a clause."""
        token = take(self.inputs.offsets, words.sentence) + words.start
        in_clause = where_true(take(room, token) > 0)
        token = token[in_clause]
        labels = words.labels[words.label[in_clause]]
        leaves = _Items(
            token=token,
            width=torch.ones_like(token),
            pair=pair_keys(take(self.inputs.values, token), labels.outputs),
            state=torch.full_like(token, HEAD),
            silent=labels.outputs.lengths == 0,
            score=self._score(labels),
        )
        return self._keep(leaves, labels, tails=[])

    @staticmethod
    def _neighbours(items: _Items, room: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """The left and the right item of every two that stand side by side and make up `width`."""
        # All items are narrower than `width`, so this key tells their spans apart.
        span_keys, order = (items.token * width + items.width).sort(stable=True)
        left = where_true(take(room, items.token) >= width)
        right_token = (items.token + items.width)[left]
        right_width = width - items.width[left]
        query, match = equal_ranges(span_keys, right_token * width + right_width)
        return take(left, query), take(order, match)

    def _attach(self, items: _Items, room: Tensor, width: int) -> _Items:
        """Join every two neighbours that make up `width`, with either as the head."""
        left, right = self._neighbours(items, room, width)
        head = torch.cat([left, right])
        dependent = torch.cat([right, left])
        alpha = torch.cat([torch.ones_like(left), -torch.ones_like(left)])

        # A dependent is written on either side, or nowhere if it is silent. No head is silent.
        is_silent = take(items.silent, dependent)
        side_counts = (2 - is_silent.long()) * ~take(items.silent, head)
        row, side = expand(side_counts)
        beta = (2 * side - 1) * ~take(is_silent, row)  # -1 or +1, and 0 if it is silent
        head = take(head, row)
        dependent = take(dependent, row)
        move = move_of(alpha[row], beta)

        heads = items[head]
        dependents = items[dependent]
        transitions = self.machine(heads.pair, heads.state, move, dependents.pair)
        transitions = transitions + self.machine.stop(dependents.pair, dependents.state)
        labels = Labels.of(self._only_gaps(len(transitions), 2), transitions=transitions)
        joined = _Items(
            token=torch.minimum(heads.token, dependents.token),
            width=heads.width + dependents.width,
            pair=heads.pair,
            state=move,
            silent=heads.silent,
            score=heads.score + dependents.score + self._score(labels),
        )
        dependent_first = beta < 0
        written_first = torch.where(dependent_first, dependent, head)
        written_second = torch.where(dependent_first, head, dependent)
        return self._keep(joined, labels, tails=[items[written_first], items[written_second]])

    def _with_insertions(self, items: _Items) -> _Items:
        """The items, and those that they become if a word is inserted on either side."""
        choice_counts = 2 * len(self.insertions) * ~items.silent
        row, choice = expand(choice_counts)
        heads = items[row]
        word = take(self.insertions, choice // 2)
        beta = 2 * (choice % 2) - 1
        move = move_of(0, beta)

        # The inserted word is a dependent whose source is the empty word. It stops at once.
        empty = torch.full_like(word, NULL)
        pair = pair_keys(empty, Ragged.from_lengths(word, torch.ones_like(word)))
        transitions = self.machine(heads.pair, heads.state, move, pair)
        transitions = transitions + self.machine.stop(pair, torch.full_like(pair, HEAD))

        gap = torch.full_like(word, NONTERMINAL)
        word_first = beta < 0
        written_first = torch.where(word_first, word, gap)
        written_second = torch.where(word_first, gap, word)
        outputs = torch.stack([written_first, written_second], 1)
        labels = Labels.of(
            Ragged.from_lengths(outputs.flatten(), torch.full_like(word, 2)),
            transitions=transitions,
            insertions=1,
            lexical_target=self.lexicon(empty, word)[:, 0],
        )
        grown = replace(heads, state=move, score=heads.score + self._score(labels))
        return items + self._keep(grown, labels, tails=[heads])

    def _keep(self, made: _Items, labels: Labels, tails: Sequence[_Items]) -> _Items:
        """Give each span's best items, and emit the best few ways to make each.

        Row n of `made` comes from row n of each of the `tails`, by the rule with label n. Its spans
        are all equally wide. Rows with the same span and kind are ways to make the same item.
        """
        best, item_of_row = best_per_key(made.score, hash_columns(made.token, made.kind))
        best = best[top_per_segment(made.score[best], made.token[best], self.beam)]
        edges = where_true(torch.isin(item_of_row, item_of_row[best]))
        edges = edges[top_per_segment(made.score[edges], item_of_row[edges], _EDGES_PER_ITEM)]
        self._emit(made[edges], labels[edges], [tail[edges] for tail in tails])
        return made[best]

    def _emit(
        self, made: _Items, labels: Labels, tails: Sequence[_Items], kind: int | None = None
    ) -> None:
        """Add an option for each row. `kind` is that of the nodes made, if not the items' own."""
        # Column 0 is the node that an option makes, and the other two are its gaps.
        spans = made.token.new_zeros(len(labels), 3, 2)
        kinds = made.token.new_zeros(len(labels), 3)
        for column, items in enumerate([made, *tails]):
            start = take(self.inputs.rank, items.token)
            spans[:, column] = torch.stack([start, start + items.width], 1)
            if column == 0 and kind is not None:
                kinds[:, column] = kind
            else:
                kinds[:, column] = items.kind
        sentence = take(self.inputs.owner, made.token)
        self.parts.append(Options(sentence, spans, positions(len(labels), spans), labels, kinds))

    def _only_gaps(self, row_count: int, gap_count: int) -> Ragged:
        """The outputs of rules that write no word, but only what fills their gaps."""
        values = self.inputs.values.new_full((row_count * gap_count,), NONTERMINAL)
        return Ragged(values, positions(row_count + 1, values) * gap_count)
