"""The search graph that every system builds: a hypergraph whose edges carry named features.

A lattice is the case in which no edge has two tails.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.dag import Dag
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, offsets_of, positions, take, take_columns
from ebmt_torch.ops.semiring import precise
from ebmt_torch.text.vocabulary import NONTERMINAL, SPECIALS

# Takes distinct pairs of an input and a target word, as two vectors sorted by input.
WordScores = Callable[[Tensor, Tensor], Mapping[str, Tensor]]

NO_TAIL = -1  # in place of a node, for an edge with fewer than two tails


@dataclass(frozen=True)
class Hypergraph:
    """The hypergraphs of a whole batch of B sentences, with N nodes and E hyperedges.

    A hyperedge, or edge for short, builds its *head* node from up to two *tail* nodes, as a rule
    fills its nonterminals. A node's level is above those of its edges' tails.
    """

    level: Tensor  # [N]
    sentence: Tensor  # [N]
    roots: Tensor  # [B]
    head: Tensor  # [E]
    tails: Tensor  # [2, E], in target order; NO_TAIL comes last

    @cached_property
    def tail_slots(self) -> Tensor:
        """`tails`, with N for NO_TAIL: tables by node keep a neutral last row for it."""
        return self.tails.masked_fill(self.tails == NO_TAIL, len(self.level))

    @cached_property
    def _by_level(self) -> tuple[Dag, Tensor, Tensor]:
        """The same graph, numbered by level. Also its roots, and each edge's number here."""
        nodes = self.level.argsort(stable=True)
        number = pad(nodes.argsort(), (0, 1), value=len(nodes))
        edge_levels, edges = take(self.level, self.head).sort(stable=True)
        node_counts = torch.bincount(self.level)
        dag = Dag(
            take(number, take(self.head, edges)),
            number[take_columns(self.tail_slots, edges)],
            node_counts.tolist(),
            torch.bincount(edge_levels, minlength=len(node_counts)).tolist(),
        )
        return dag, take(number, self.roots), edges

    def log_partition(self, scores: Tensor) -> Tensor:
        """[B]: the logsumexp of the scores of all derivations."""
        dag, roots, edges = self._by_level
        return take(dag.inside(take(scores, edges)), roots)

    def marginals(self, scores: Tensor) -> Tensor:
        """[E]: each edge's probability."""
        dag, roots, edges = self._by_level
        return torch.zeros_like(scores).scatter(0, edges, dag.marginals(take(scores, edges), roots))


@dataclass(frozen=True)
class Labels:
    """A label is the output and the feature values of an edge. Many edges share one.

    An output token is a word id, or for a copy `pack(source position + 1, the LM's word id)`.
    """

    outputs: Ragged  # [R] rows of tokens, with a NONTERMINAL for each tail
    features: Tensor  # [R, F]
    names: tuple[str, ...]
    example: Tensor | None = None  # [R]: the example that each was cut from, or -1

    def __len__(self) -> int:
        return len(self.outputs)

    def __getitem__(self, rows: Tensor) -> "Labels":
        example = None if self.example is None else take(self.example, rows)
        return Labels(self.outputs[rows], take(self.features, rows), self.names, example)

    @property
    def examples(self) -> Tensor:
        return torch.full_like(self.outputs.lengths, -1) if self.example is None else self.example

    def cut_from(self, example: Tensor) -> "Labels":
        return replace(self, example=example)

    @staticmethod
    def of(outputs: Ragged, **features: Tensor | float) -> "Labels":
        is_double = any(getattr(x, "dtype", None) == torch.double for x in features.values())
        dtype = torch.double if is_double else torch.float
        table = outputs.values.new_zeros((len(outputs), len(features)), dtype=dtype)
        for column, value in enumerate(features.values()):
            table[:, column] = value
        return Labels(outputs, table, tuple(features))

    @staticmethod
    def cat(parts: list["Labels"]) -> "Labels":
        """A feature that a part does not name is 0 there."""
        names = tuple(dict.fromkeys(name for part in parts for name in part.names))
        table = parts[0].features.new_zeros(sum(map(len, parts)), len(names))
        start = 0
        for part in parts:
            columns = part.outputs.values.new_tensor([names.index(name) for name in part.names])
            table[start : start + len(part)].index_copy_(1, columns, part.features.to(table))
            start += len(part)
        examples = torch.cat([part.examples for part in parts])
        return Labels(Ragged.cat([part.outputs for part in parts]), table, names, examples)

    def with_features(self, **features: Tensor | float) -> "Labels":
        more = Labels.of(self.outputs, **features)
        table = torch.cat([self.features, more.features], 1)
        return replace(self, features=table, names=self.names + more.names)

    @cached_property
    def segments(self) -> Ragged:
        """[3R] rows: each label's words before, between and after its two nonterminals."""
        nonterminals = self.outputs.values == NONTERMINAL
        passed = offsets_of(nonterminals)
        part = passed[:-1] - take(take(passed, self.outputs.offsets), self.outputs.owner)
        segment = (3 * self.outputs.owner + part)[~nonterminals]
        return Ragged.from_owners(self.outputs.values[~nonterminals], segment, 3 * len(self))


@dataclass(frozen=True)
class Forest:
    """A translation forest: a hypergraph whose edges have outputs and features.

    Every derivation's output starts with <s> and ends with </s>.
    """

    graph: Hypergraph
    label: Tensor  # [E]
    labels: Labels

    def __or__(self, other: "Forest") -> "Forest":
        """The derivations of both, for the same inputs. They share the roots of this one."""
        ours = self.graph
        theirs = other.graph
        node = positions(len(theirs.level), theirs.head) + len(ours.level)
        node[theirs.roots] = ours.roots
        level = torch.cat([ours.level, theirs.level])
        level[ours.roots] = torch.maximum(ours.level[ours.roots], theirs.level[theirs.roots])
        tails = torch.where(theirs.tails == NO_TAIL, NO_TAIL, node[theirs.tails])
        graph = Hypergraph(
            level,
            torch.cat([ours.sentence, theirs.sentence]),
            ours.roots,
            torch.cat([ours.head, node[theirs.head]]),
            torch.cat([ours.tails, tails], 1),
        )
        label = torch.cat([self.label, other.label + len(self.labels)])
        return Forest(graph, label, Labels.cat([self.labels, other.labels]))

    def label_sentences(self) -> Tensor:
        """[R]: a sentence that uses each label. Only labels without words serve several."""
        sentence = torch.zeros_like(self.labels.outputs.lengths)
        return sentence.scatter_(0, self.label, take(self.graph.sentence, self.graph.head))

    def with_word_features(self, score: WordScores) -> "Forest":
        sums = word_sums(self.labels.outputs, self.label_sentences(), score)
        return replace(self, labels=self.labels.with_features(**sums))


def word_sums(outputs: Ragged, sentence: Tensor, score: WordScores) -> dict[str, Tensor]:
    """Features that sum over the words of each row, which translates input `sentence`."""
    words = outputs.filter(outputs.values >= len(SPECIALS))
    keys = pack(take(sentence, words.owner), unpack(words.values)[1])
    queries, member = keys.unique(return_inverse=True)
    return {
        name: words.with_values(take(precise(values), member)).sum()
        for name, values in score(*unpack(queries)).items()
    }


class ForestBuilder:
    """Collects labels and edges from several sources into one forest."""

    def __init__(self, level: Tensor, sentence: Tensor, roots: Tensor) -> None:
        self._nodes = level, sentence, roots
        self._labels: list[Labels] = []
        self._edges: list[Tensor] = []

    def add_labels(self, labels: Labels) -> int:
        """Returns the number that the first of them gets."""
        self._labels.append(labels)
        return sum(map(len, self._labels[:-1]))

    def add_edges(self, label: Tensor, head: Tensor, *tails: Tensor) -> None:
        missing = [torch.full_like(head, NO_TAIL)] * (2 - len(tails))
        self._edges.append(torch.stack([label, head, *tails, *missing]))

    def add(self, labels: Labels, head: Tensor, *tails: Tensor) -> None:
        """Edges with a label each, or with one label for all."""
        label = self.add_labels(labels) + positions(len(labels), head)
        self.add_edges(label.expand_as(head), head, *tails)

    def build(self) -> Forest:
        edges = torch.cat(self._edges, 1)
        return Forest(
            Hypergraph(*self._nodes, edges[1], edges[2:]), edges[0], Labels.cat(self._labels)
        )
