"""The search graph that every system builds: a hypergraph whose edges carry named features.

A node stands for a part of a translation. An edge builds one node, its *head*, from up to two
others, its *tails*. The edge's *label* holds the words that it writes around them, with the values
of its features. A *derivation* picks an edge for the root, then one for each node that this needs,
and so on. It spells one translation. A lattice is the case in which no edge has two tails.

These three edges give two derivations, "I like tea" and "I like teas". X, which is NONTERMINAL in
the code, marks where a tail's words go.

    head    tails    the label's output
    0       none     tea
    0       none     teas
    1       0        <s> I like X </s>

Outputs are a `Ragged`: all rows end to end in one tensor, `values`, where `owner` gives each
value's row. `pack` puts two numbers into one int64, and `unpack` takes them out again.

Shapes: B sentences, N nodes, E edges, R labels and F features. `take(a, i)` is `a[i]`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ebmt_torch.ops.dag import Dag
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, offsets_of, positions, take, take_columns, where_true
from ebmt_torch.ops.semiring import precise
from ebmt_torch.text.vocabulary import NONTERMINAL, SPECIALS

# A function that gives features for distinct pairs of an input and a target word. The pairs come as
# two vectors, sorted by input.
WordScores = Callable[[Tensor, Tensor], Mapping[str, Tensor]]

NO_TAIL = -1  # in place of a node, for an edge with fewer than two tails


@dataclass(frozen=True)
class Hypergraph:
    """The hypergraphs of a whole batch of B sentences, with N nodes and E hyperedges.

    A hyperedge, or edge for short, builds its *head* node from up to two *tail* nodes, as a rule
    fills its nonterminals. A node's level is above those of its edges' tails.
    """

    level: Tensor  # [N]: the search fills the nodes of one level together, lowest level first
    sentence: Tensor  # [N]: the input that each node belongs to
    roots: Tensor  # [B]
    head: Tensor  # [E]
    tails: Tensor  # [2, E], in target order; NO_TAIL comes last

    @cached_property
    def tail_slots(self) -> Tensor:
        """`tails`, with N for NO_TAIL: tables by node keep a neutral last row for it."""
        return self.tails.masked_fill(self.tails == NO_TAIL, len(self.level))

    @cached_property
    def _by_level(self) -> tuple[Dag, Tensor, Tensor]:
        """Renumber the nodes and edges by level, as the dynamic programs of a `Dag` need.

        Also give the new numbers of the roots, and the old number of each of the new edges.
        """
        node_order = self.level.argsort(stable=True)
        new_number = pad(node_order.argsort(), (0, 1), value=len(node_order))  # and N stays N
        edge_levels, edge_order = take(self.level, self.head).sort(stable=True)
        nodes_per_level = torch.bincount(self.level)
        edges_per_level = torch.bincount(edge_levels, minlength=len(nodes_per_level))
        heads = take(new_number, take(self.head, edge_order))
        tails = new_number[take_columns(self.tail_slots, edge_order)]
        dag = Dag(heads, tails, nodes_per_level.tolist(), edges_per_level.tolist())
        return dag, take(new_number, self.roots), edge_order

    def log_partition(self, scores: Tensor) -> Tensor:
        """[B]: the logsumexp of the scores of all derivations."""
        dag, roots, edge_order = self._by_level
        inside = dag.inside(take(scores, edge_order))
        return take(inside, roots)

    def marginals(self, scores: Tensor) -> Tensor:
        """[E]: the probability that a derivation takes each edge."""
        dag, roots, edge_order = self._by_level
        marginals = dag.marginals(take(scores, edge_order), roots)
        return torch.zeros_like(scores).scatter(0, edge_order, marginals)


@dataclass(frozen=True)
class Labels:
    """A label is the output and the feature values of an edge. Many edges share one.

    An output token is usually a word id. A token that copies an input word, such as a number, is
    `pack(source position + 1, the word that the language model sees in its place)`.
    """

    outputs: Ragged  # [R] rows of tokens, with a NONTERMINAL for each tail
    features: Tensor  # [R, F]
    names: tuple[str, ...]
    example: Tensor | None = None  # [R]: the training pair that each was cut from, or -1

    def __len__(self) -> int:
        return len(self.outputs)

    def __getitem__(self, rows: Tensor) -> "Labels":
        example = None if self.example is None else take(self.example, rows)
        return Labels(self.outputs[rows], take(self.features, rows), self.names, example)

    @property
    def examples(self) -> Tensor:
        """[R]: `example`, or -1 for all if it is None."""
        return torch.full_like(self.outputs.lengths, -1) if self.example is None else self.example

    def cut_from(self, example: Tensor) -> "Labels":
        """Record the example [R] that each label was cut from."""
        return replace(self, example=example)

    @staticmethod
    def of(outputs: Ragged, **features: Tensor | float) -> "Labels":
        """Make a label for each output. A feature has a value for each, or one for all."""
        dtypes = [getattr(value, "dtype", None) for value in features.values()]
        dtype = torch.double if torch.double in dtypes else torch.float
        table = outputs.values.new_zeros((len(outputs), len(features)), dtype=dtype)
        for column, value in enumerate(features.values()):
            table[:, column] = value
        return Labels(outputs, table, tuple(features))

    @staticmethod
    def cat(parts: list["Labels"]) -> "Labels":
        """Put the labels of all the parts in one table. A feature that a part lacks is 0 there."""
        names = tuple(dict.fromkeys(name for part in parts for name in part.names))  # each once
        table = parts[0].features.new_zeros(sum(len(part) for part in parts), len(names))
        start = 0
        for part in parts:
            rows = table[start : start + len(part)]
            if part.names == names[: len(part.names)]:  # as for the first, which is mostly largest
                rows[:, : len(part.names)] = part.features
            else:
                columns = part.outputs.values.new_tensor([names.index(x) for x in part.names])
                rows.index_copy_(1, columns, part.features.to(table))
            start += len(part)
        examples = torch.cat([part.examples for part in parts])
        return Labels(Ragged.cat([part.outputs for part in parts]), table, names, examples)

    def with_features(self, **features: Tensor | float) -> "Labels":
        more = Labels.of(self.outputs, **features)
        table = torch.cat([self.features, more.features], 1)
        return replace(self, features=table, names=self.names + more.names)

    @cached_property
    def segments(self) -> Ragged:
        """[3R] rows: each label's words before, between and after its two nonterminals.

        The output [7, NONTERMINAL, 8, 9] gives [7], [8, 9] and [].
        """
        outputs = self.outputs
        is_nonterminal = outputs.values == NONTERMINAL
        # How many nonterminals stand before each token: in all the labels, and then in its own.
        before_token = offsets_of(is_nonterminal)
        before_label = take(before_token, outputs.offsets)
        before_in_label = before_token[:-1] - take(before_label, outputs.owner)
        words = where_true(~is_nonterminal)
        segment = take(3 * outputs.owner + before_in_label, words)
        return Ragged.from_owners(take(outputs.values, words), segment, 3 * len(self))


@dataclass(frozen=True)
class Forest:
    """A translation forest: a hypergraph whose edges have outputs and features.

    Every derivation's output starts with <s> and ends with </s>.
    """

    graph: Hypergraph
    label: Tensor  # [E]
    labels: Labels

    def __or__(self, other: "Forest") -> "Forest":
        """Unite two forests for the same inputs. They share the roots of this one."""
        ours = self.graph
        theirs = other.graph
        new_number = positions(len(theirs.level), theirs.head) + len(ours.level)  # of their nodes
        new_number[theirs.roots] = ours.roots
        level = torch.cat([ours.level, theirs.level])
        level[ours.roots] = torch.maximum(ours.level[ours.roots], theirs.level[theirs.roots])
        their_tails = torch.where(theirs.tails == NO_TAIL, NO_TAIL, new_number[theirs.tails])
        graph = Hypergraph(
            level=level,
            sentence=torch.cat([ours.sentence, theirs.sentence]),
            roots=ours.roots,
            head=torch.cat([ours.head, new_number[theirs.head]]),
            tails=torch.cat([ours.tails, their_tails], 1),
        )
        label = torch.cat([self.label, other.label + len(self.labels)])
        return Forest(graph, label, Labels.cat([self.labels, other.labels]))

    def label_sentences(self) -> Tensor:
        """[R]: a sentence that uses each label. Only labels without words serve several."""
        sentence = torch.zeros_like(self.labels.outputs.lengths)
        return sentence.scatter_(0, self.label, take(self.graph.sentence, self.graph.head))

    def with_word_features(self, score: WordScores) -> "Forest":
        """Add features that `score` gives to single words, summed over each label's words."""
        sums = word_sums(self.labels.outputs, self.label_sentences(), score)
        return replace(self, labels=self.labels.with_features(**sums))


def word_sums(outputs: Ragged, sentence: Tensor, score: WordScores) -> dict[str, Tensor]:
    """Sum the features of single words over each row, which translates the input `sentence`."""
    words = outputs.filter(outputs.values >= len(SPECIALS))  # without nonterminals, <s> and such
    # Each distinct pair of an input and a word is scored only once.
    keys = pack(take(sentence, words.owner), unpack(words.values)[1])
    pairs, pair_of_word = keys.unique(return_inverse=True)
    pair_sentence, pair_word = unpack(pairs)
    features = score(pair_sentence, pair_word)
    if not features:
        return {}
    table = torch.stack([precise(values) for values in features.values()], 1)  # [pairs, F]
    sums = embedding_bag(pair_of_word, table, words.offsets, mode="sum", include_last_offset=True)
    return dict(zip(features, sums.unbind(1), strict=True))


class ForestBuilder:
    """Collects labels and edges from several sources into one forest."""

    def __init__(self, level: Tensor, sentence: Tensor, roots: Tensor) -> None:
        """The nodes are fixed from the start: `level` and `sentence` are [N], and `roots` [B]."""
        self._node_level = level
        self._node_sentence = sentence
        self._roots = roots
        self._labels: list[Labels] = []
        self._edges: list[Tensor] = []  # [4, edges] each: the label, the head and two tails

    def add_labels(self, labels: Labels) -> int:
        """Add labels, and give the number that the first of them gets."""
        first = sum(len(earlier) for earlier in self._labels)
        self._labels.append(labels)
        return first

    def add_edges(self, label: Tensor, head: Tensor, *tails: Tensor) -> None:
        """Add edges with no, one or two tails, whose labels have been added already."""
        no_tail = torch.full_like(head, NO_TAIL)
        rows = [label, head, *tails]
        while len(rows) < 4:
            rows.append(no_tail)
        self._edges.append(torch.stack(rows))

    def add(self, labels: Labels, head: Tensor, *tails: Tensor) -> None:
        """Add edges with a new label each, or with one new label for all."""
        label = self.add_labels(labels) + positions(len(labels), head)
        self.add_edges(label.expand_as(head), head, *tails)

    def build(self) -> Forest:
        edges = torch.cat(self._edges, 1)
        graph = Hypergraph(
            self._node_level, self._node_sentence, self._roots, head=edges[1], tails=edges[2:]
        )
        return Forest(graph, label=edges[0], labels=Labels.cat(self._labels))
