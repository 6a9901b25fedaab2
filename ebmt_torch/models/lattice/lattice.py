"""A batch of acyclic word graphs, with the searches and sums over their paths.

The arcs are sorted once into levels. Every search is then a pass over those, from the ends back:

    value[state] = combine(the score of ending there, score[arc] + value[target] for its arcs)

`viterbi` and `kbest` combine by max, and `log_partition` and `marginals` by logsumexp. Under
`torch.compile`, `is_traced()` is true, and each of those methods runs as one operator.
"""

import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError, require_at_least, require_count, require_fitted
from ebmt_torch.io.formats.openfst import Automaton, read_automata, write_automaton
from ebmt_torch.models.lattice.arcs import Arcs, Finals, require_scores, require_vectors
from ebmt_torch.models.lattice.builders import confusion_network, nbest_list
from ebmt_torch.models.lattice.graph import SortedLattices, sort_lattices
from ebmt_torch.models.lattice.paths import best_path, best_paths, read_paths
from ebmt_torch.models.lattice.rescoring import NO_STATE, split_by_context
from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.ops.compiling import as_one_operator, compilable, is_traced
from ebmt_torch.ops.padding import describe, require_ids
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.semiring import precise


class Lattice:
    """A batch of acyclic graphs whose arcs have a label and a score (Mohri, 2002).

    A path goes from state 0 to a final state, and scores the sum of its arcs' scores. Higher is
    better, and -inf rules an arc out. The label -1 writes nothing. Every result is differentiable
    in the scores. A lattice with no path scores -inf, and has no labels and no gradient. A cycle
    is refused.

    Shapes, for B lattices with A arcs in all: `viterbi` gives scores [B] and labels [B, L],
    `kbest` [B, k] and [B, k, L], `log_partition` [B], and `marginals` [A]. Labels are padded
    with -100.

    >>> source, target = torch.tensor([0, 0, 1]), torch.tensor([1, 1, 2])
    >>> label, scores = torch.tensor([7, 8, 9]), torch.tensor([0.25, 0.75, 1.0]).log()
    >>> lattice = Lattice.from_arcs(torch.tensor([0, 0, 0]), source, target, label, scores)
    >>> lattice.viterbi()[1].tolist()
    [[8, 9]]
    >>> lattice.marginals()
    tensor([0.2500, 0.7500, 1.0000])
    """

    def __init__(
        self,
        arcs: Arcs,
        finals: Finals | None = None,
        size: int | None = None,
        symbols: Sequence[str] | None = None,
    ) -> None:
        self.arcs = arcs
        self.symbols = symbols
        self._finals = finals
        self._size = size
        self._sorted: SortedLattices | None = None
        if not is_traced():  # compiled code does this inside each call
            self._sort()

    @staticmethod
    def from_arcs(
        batch: Tensor,
        source: Tensor,
        target: Tensor,
        label: Tensor,
        scores: Tensor,
        *,
        finals: tuple[Tensor, Tensor, Tensor] | None = None,
        size: int | None = None,
        symbols: Sequence[str] | None = None,
    ) -> "Lattice":
        """Build lattices from five vectors over the arcs, in any order.

        `batch` says which lattice each arc is in. Each lattice numbers its own states.

        `finals` has three vectors: the lattice, state and score of each place where a path may
        end. By default a path ends where no arc leaves. `size` is the number of lattices, in case
        the last ones have no arcs. `symbols` are the words that the labels stand for.
        """
        arcs = Arcs(batch, source, target, label, scores)
        if finals is None:
            return Lattice(arcs, None, size, symbols)
        if isinstance(finals, Tensor) or len(finals) != len(Finals._fields):
            raise EbmtError("finals must be three vectors: the lattice, the state and the score")
        return Lattice(arcs, Finals._make(finals), size, symbols)

    @staticmethod
    def from_confusion_network(
        scores: Tensor, labels: Tensor | None = None, mask: Tensor | None = None
    ) -> "Lattice":
        """A path takes one of N words in each of T slots. Scores and labels are [B, T, N].

        By default the labels are 0 to N - 1. The slots that the mask [B, T] leaves out are
        skipped. `marginals().view_as(scores)` has each word's probability.
        """
        arcs, finals = confusion_network(scores, labels, mask)
        return Lattice(arcs, finals, size=len(scores))

    @staticmethod
    def from_nbest(labels: Tensor, scores: Tensor, mask: Tensor | None = None) -> "Lattice":
        """One path for each of N entries. Labels and the mask are [B, N, L], and scores [B, N].

        The label -100 is padding too, so the result of `kbest` can be given as it is.
        """
        arcs, finals = nbest_list(labels, scores, mask)
        return Lattice(arcs, finals, size=len(labels))

    @staticmethod
    def from_openfst(
        texts: Sequence[str | Path],
        symbols: Sequence[str] | None = None,
        acceptor: bool | None = None,
        offset: int = 0,
    ) -> "Lattice":
        """Read OpenFst's text form: a string, or the `Path` of a file, for each lattice.

        A score is minus the weight. Of a transducer, the output labels are kept. Labels that are
        words are looked up in `symbols`, or else get a table of their own. Those that are numbers
        have `offset` taken away. `acceptor` is needed only where the columns leave that open.
        """
        automata, symbols = read_automata(texts, symbols, acceptor, offset)
        arc_rows = []
        final_rows = []
        for number, automaton in enumerate(automata):
            arc_rows += [(number, *arc) for arc in automaton.arcs]
            final_rows += [(number, *final) for final in automaton.finals]
        arcs = Arcs._make(_columns(arc_rows, len(Arcs._fields)))
        finals = Finals._make(_columns(final_rows, len(Finals._fields)))
        return Lattice(arcs, finals, len(texts), symbols)

    def to_openfst(self, symbols: Sequence[str] | None = None, offset: int = 0) -> list[str]:
        """Write each lattice in OpenFst's text form, as `fstcompile` reads it.

        Labels are written as their `symbols`, or else as numbers plus `offset`. OpenFst keeps
        the number 0 for the empty label, so lattices that have the label 0 need `offset=1`.
        """
        automata = [Automaton([], []) for _ in range(len(self))]
        for number, source, target, label, score in _rows(self.arcs):
            automata[number].arcs.append((source, target, label, score))
        for number, state, score in _rows(self.finals):
            automata[number].finals.append((state, score))
        return [write_automaton(automaton, symbols, offset) for automaton in automata]

    def __len__(self) -> int:
        return len(self._graph.starts)

    def __repr__(self) -> str:
        return f"Lattice(size={len(self)}, arcs={len(self.scores)})"

    @property
    def scores(self) -> Tensor:
        """[A]: the score of each arc, in the order that they were given."""
        return self.arcs.scores

    @property
    def finals(self) -> Finals:
        """The states where a path may end: those that were given, or else the dead ends."""
        if self._finals is None:
            self._sort()
        assert self._finals is not None
        return self._finals

    def with_scores(self, scores: Tensor) -> "Lattice":
        """The same graphs with new scores [A]. They are not sorted again, so this is quick."""
        if not isinstance(scores, Tensor) or scores.shape != self.scores.shape:
            raise EbmtError(f"scores must be {list(self.scores.shape)}, not {describe(scores)}")
        if not is_traced():
            require_scores(scores)
        twin = copy.copy(self)
        twin.arcs = self.arcs._replace(scores=scores)
        return twin

    def to(self, *arguments: Any, **options: Any) -> "Lattice":
        """On another device, or with scores of another type; as `Tensor.to`."""
        arcs = self.arcs._replace(scores=self.scores.to(*arguments, **options))
        return Lattice(arcs, self.finals, len(self), self.symbols)

    def viterbi(self) -> tuple[Tensor, Tensor]:
        """The score [B] and labels [B, L] of each best path. A tie goes to the earlier arc."""
        if is_traced():
            scores, labels = self._as_one_operator("viterbi")
            return scores, labels
        scores = self._edge_scores()
        edges, has_path = best_path(self._graph, scores)
        return read_paths(self._graph, scores, edges, has_path)

    def kbest(self, k: int, distinct: bool = False) -> tuple[Tensor, Tensor]:
        """The scores [B, k] and labels [B, k, L] of the k best paths, best first.

        With `distinct`, only the best of the paths that have the same labels counts. Where there
        are fewer than k, the rest score -inf.
        """
        if is_traced():
            scores, labels = self._as_one_operator("kbest", k=k, distinct=distinct)
            return scores, labels
        require_count(k=k)
        scores = self._edge_scores()
        edges, exists = best_paths(self._graph, scores, k, distinct)
        totals, labels = read_paths(self._graph, scores, edges.flatten(0, 1), exists.flatten())
        return totals.view_as(exists), labels.unflatten(0, exists.shape)

    def log_partition(self) -> Tensor:
        """[B]: the logsumexp of the scores of all paths."""
        if is_traced():
            return self._as_one_operator("log_partition")[0]
        inside = self._graph.dag.inside(self._edge_scores())
        return take(inside, self._graph.starts)

    def marginals(self) -> Tensor:
        """[A]: the probability that a path takes each arc, by the softmax of the paths' scores."""
        if is_traced():
            return self._as_one_operator("marginals")[0]
        graph = self._graph
        of_edges = graph.dag.marginals(self._edge_scores(), graph.starts)
        in_given_order = torch.zeros_like(of_edges).scatter(0, graph.origin, of_edges)
        return in_given_order[: len(self.scores)]  # the final states follow the arcs

    def rescore(self, lm: NgramModel, weight: float | Tensor = 1.0) -> "Lattice":
        """A lattice with the same paths, each of which gains `weight` times `lm` of its labels.

        It has more arcs, as a state is split by the words before it. Gradients reach these scores,
        and the weight.
        """
        if not isinstance(lm, NgramModel):
            raise EbmtError(f"rescore takes an NgramModel, not {describe(lm)}")
        require_fitted(lm, lm.order > 0)
        graph = self._graph
        scores = self._edge_scores()
        if lm.weight.device != scores.device:
            raise EbmtError(f"the lattice is on {scores.device}, but lm is on {lm.weight.device}")
        require_ids(graph.label.clamp(min=0), "the lattice", lm.vocabulary_size)
        new = split_by_context(graph, scores > -torch.inf, lm)
        scores = take(scores, new.edge) + weight * new.log_probs.to(scores.dtype)
        arcs = Arcs(new.batch, new.source, new.target, take(graph.label, new.edge), scores)
        # The edges that end a path become final states, and the others stay arcs.
        is_end = new.target == NO_STATE
        is_arc = ~is_end
        finals = Finals(new.batch[is_end], new.source[is_end], scores[is_end])
        real_arcs = Arcs._make(column[is_arc] for column in arcs)
        return Lattice(real_arcs, finals, len(self), self.symbols)

    def _sort(self) -> SortedLattices:
        """Check the arcs, move them to the device of their scores, and sort them into levels."""
        require_at_least(0, size=self._size or 0)
        require_vectors(self.arcs, "arcs", self._size)
        scores = self.scores

        def as_ids(column: Tensor) -> Tensor:
            return column.to(scores.device, torch.long)

        batch, source, target, label, _ = self.arcs
        self.arcs = Arcs(as_ids(batch), as_ids(source), as_ids(target), as_ids(label), scores)
        batch_columns = [self.arcs.batch]
        finals = self._finals
        if finals is not None:
            require_vectors(finals, "final states", self._size)
            finals = Finals(as_ids(finals.batch), as_ids(finals.state), finals.scores.to(scores))
            batch_columns.append(finals.batch)
        if self._size is None:
            sizes = [int(column.max()) + 1 for column in batch_columns if len(column)]
            self._size = max(sizes, default=0)
        self._sorted, self._finals = sort_lattices(self.arcs, finals, self._size)
        return self._sorted

    @property
    def _graph(self) -> SortedLattices:
        if self._sorted is None:
            return self._sort()
        return self._sorted

    def _edge_scores(self) -> Tensor:
        """[E]: the scores of the arcs and the final states, in the order of the sorted graph."""
        scores = precise(self.scores)
        return take(torch.cat([scores, self.finals.scores.to(scores)]), self._graph.origin)

    def _as_one_operator(self, method: str, **options: Any) -> list[Tensor]:
        """Run a method as one operator, of which the compiler is told only the results' shapes.

        `unknown` has a word for each result, with a letter for each dimension. A dot is a size that
        is known now. The labels' width, w, is not, and nor may be the batch's size, b.
        """
        shape = [self._size or 0]
        unknown = "b" if self._size is None else "."
        if method == "marginals":
            shape = [len(self.scores)]
            unknown = "."
        if method == "kbest":
            shape = [*shape, options["k"]]
            unknown = f"{unknown}."
        results = [precise(self.scores.new_empty(shape))]
        if method in ("viterbi", "kbest"):
            results.append(self.scores.new_empty([*shape, 0], dtype=torch.long))
            unknown = f"{unknown} {unknown}w"
        final_batch = final_state = final_scores = None
        if self._finals is not None:
            final_batch, final_state, final_scores = self._finals
        return as_one_operator(
            _call_method,
            results,
            unknown,
            method=method,
            size=self._size,
            final_batch=final_batch,
            final_state=final_state,
            final_scores=final_scores,
            batch=self.arcs.batch,
            source=self.arcs.source,
            target=self.arcs.target,
            label=self.arcs.label,
            scores=self.arcs.scores,
            **options,
        )


@compilable
def _call_method(method: str, size: int | None, **arguments: Any) -> Any:
    """An operator takes tensors, and no lattice. So this builds the lattice again."""
    arcs = Arcs._make(arguments.pop(name) for name in Arcs._fields)
    finals = Finals._make(arguments.pop(f"final_{name}") for name in Finals._fields)
    lattice = Lattice(arcs, None if finals.batch is None else finals, size)
    return getattr(lattice, method)(**arguments)


def _columns(rows: Sequence[Sequence[float]], width: int) -> list[Tensor]:
    """Turn rows of numbers into vectors: all of integers, but the last, which has scores."""
    *numbers, scores = torch.tensor(rows, dtype=torch.double).view(-1, width).unbind(1)
    integers = [column.long() for column in numbers]
    return [*integers, scores.to(torch.get_default_dtype())]


def _rows(columns: Arcs | Finals) -> Iterator[tuple[Any, ...]]:
    """Turn vectors into rows of Python numbers."""
    lists = [column.tolist() for column in columns]
    return zip(*lists, strict=True)
