"""The search for examples, by any of four methods, on tensors of ids.

An *example* is a stored sentence, perhaps with its translation. A `Ragged` is a batch of sentences
without padding, and `Ids` is either that or a padded tensor. Under `torch.compile`, `is_traced()`
is true, and `search` then only declares its results' shapes, so that it runs as one operator.

`SentenceIndex`, the base class, stores the sentences and searches them by edit distance. This file
adds the other methods, and the interface on padded tensors. Inside, results are `Neighbours`: flat
vectors with an input (`sentence`), an `example` and their `similarity` for each pair.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ebmt_torch.errors import (
    EbmtError,
    require_choice,
    require_count,
    require_fitted,
    require_share,
)
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.compiling import Compilable, as_one_operator, compilable, is_traced
from ebmt_torch.ops.fitting import reaching_all
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.padding import Ids, require_words, unpadded
from ebmt_torch.ops.parallel import across_ranks, local_map
from ebmt_torch.ops.ragged import Ragged, positions, sample_rows, where_true
from ebmt_torch.ops.segments import rank_in_run, top_per_segment
from ebmt_torch.ops.tables import GrowingTable, lookup, narrowed
from ebmt_torch.retrieval.bm25 import Bm25
from ebmt_torch.retrieval.coverage import cover
from ebmt_torch.retrieval.edit_costs import CollocationCosts, EditCostConfig
from ebmt_torch.retrieval.index import ROUNDING, SentenceIndex, SubstitutionCosts
from ebmt_torch.retrieval.neighbours import Neighbours

METHODS = ("edit", "collocations", "bm25", "coverage")

_POOL = 300  # BM25's best, from which `coverage` chooses, and to which a threshold is applied
_POOLS_PER_BATCH = 32
_COLLOCATION_WORDS = 2_000_000  # the most that the index learns its own collocations from

Derived = TypeVar("Derived")


class ExampleIndex(SentenceIndex, Compilable):
    """Stored sentences of ids, and a search for those that best match each of a batch of inputs.

    The methods, and the scores that they give:

    - `edit`: 1 - the edit distance / the longer length. The search is exact.
    - `collocations`: the same, but a word costs more to replace the stronger its collocations are
      (Liu, Li, Liu and Wang, 2012, eq. 7-9). It reorders the 2k + 10 best by `edit`.
    - `bm25`: Okapi BM25 (Robertson and Zaragoza, 2009). The search is exact.
    - `coverage`: a set of examples that together show as much of the input as they can. Each one
      scores what it adds to those before it. It chooses better if `fit` was given `targets`.

    Shapes: ids and masks are [B, L]. `search` gives scores [B, k], best first, and rows [B, k].

    Given a fitted `CollocationModel`, the scores of `collocations` have gradients in it and in
    `edit_costs`. Without one, the index learns its own at the first such search.

    >>> index = ExampleIndex()
    >>> stored = torch.tensor([[5, 6, 7, 8], [5, 6, 9, 0], [2, 3, 0, 0]])
    >>> index.fit(stored, mask=stored != 0)
    >>> scores, rows = index.search(torch.tensor([[5, 6, 7, 4]]), k=3)
    >>> scores.tolist(), rows.tolist()
    ([[0.75, 0.5, 0.0]], [[0, 1, -1]])
    """

    def __init__(
        self, collocations: CollocationModel | None = None, config: EditCostConfig | None = None
    ) -> None:
        super().__init__()
        self.target = GrowingTable(torch.int32)  # empty if there are no translations
        self.collocations = collocations
        self._cost_config = config or EditCostConfig()
        self.edit_costs = None if collocations is None else CollocationCosts(self._cost_config)
        self._derived: dict[str, Any] = {}  # what a method needs is made at its first search

    def fit(
        self,
        ids: Ids,
        mask: Tensor | None = None,
        *,
        targets: Ids | None = None,
        target_mask: Tensor | None = None,
    ) -> None:
        """Store these sentences, and any translations of them, in place of all others."""
        device = self.source_size.device
        sentences = unpadded(ids, mask, device)
        require_words(sentences)
        translations = Ragged.from_lists([], device)
        if targets is not None:
            translations = unpadded(targets, target_mask, device, "targets")
            if len(translations) != len(sentences):
                raise EbmtError(
                    f"there are {len(sentences)} sources, but {len(translations)} targets"
                )
        self.store(sentences)
        self.target.values = narrowed(translations.values)
        self.target.offsets = translations.offsets
        self._derived = {}

    @compilable
    def search(
        self,
        ids: Ids,
        k: int = 1,
        mask: Tensor | None = None,
        method: str = "edit",
        threshold: float = 0.0,
    ) -> tuple[Tensor, Tensor]:
        """The scores [B, k] and rows [B, k] of each input's best examples.

        An example must share a word with the input, and its score by `edit` must reach
        `threshold`. Where fewer than k do, the rest have the score 0 and the row -1.
        """
        like = self.overlap.rarity  # it has the index's device and kind of float
        if is_traced():
            shapes = [like.new_empty(len(ids), k), like.new_empty(len(ids), k, dtype=torch.long)]
            options = {"k": k, "mask": mask, "method": method, "threshold": threshold}
            scores, rows = as_one_operator(
                ExampleIndex.search, shapes, self=self, ids=ids, **options
            )
            return scores, rows
        require_count(k=k)
        inputs = unpadded(ids, mask, like.device)
        pairs = self._ranked(inputs, k, method, threshold)
        pairs = pairs.scored(pairs.similarity.clamp(min=0))  # weighted edits can cost over 1 each
        cells = (pairs.sentence, rank_in_run(pairs.sentence))  # the row and column of each pair
        scores = like.new_zeros(len(inputs), k).index_put(cells, pairs.similarity.to(like.dtype))
        rows = torch.full_like(scores, -1, dtype=torch.long).index_put(cells, pairs.example)
        return reaching_all(scores, self), rows

    forward = search

    def find(
        self,
        inputs: Ragged,
        count: int,
        method: str,
        threshold: float = 0.0,
        exact: bool = True,
        costs: SubstitutionCosts | None = None,
        is_training: bool = False,
    ) -> Neighbours:
        """What `search` finds, as pairs whose similarity is by edit distance whatever the method.

        Unless `exact`, the search by edit distance may skip parts of a large index. `costs` stand
        in for the index's own, in `collocations`. With `is_training`, the inputs are stored
        sentences, and the caller will drop each one's own pair. So `coverage` leaves out the
        examples that equal the input, which would otherwise seem to show all of it.
        """
        pairs = self._ranked(inputs, count, method, threshold, exact, costs, is_training)
        if method in ("edit", "collocations"):
            return pairs
        return pairs.scored(self.plain_similarity(inputs, pairs))

    def _ranked(
        self,
        inputs: Ragged,
        count: int,
        method: str,
        threshold: float,
        exact: bool = True,
        costs: SubstitutionCosts | None = None,
        is_training: bool = False,
    ) -> Neighbours:
        """Each input's best examples, with the method's own score as their similarity."""
        require_choice("method", method, METHODS)
        require_share(threshold=threshold)
        require_fitted(self, len(self.source) > 0)
        if method == "edit":
            return self.nearest(inputs, count, exact, threshold)
        if method == "collocations":
            # Weighted costs are slow to compute, so they only reorder the best by plain distance.
            pool = self.nearest(inputs, 2 * count + 10, exact, threshold)
            if costs is None:
                costs = self._collocation_costs()
            return self.rank(inputs, pool, count, costs)
        bm25 = self._bm25()
        if method == "bm25" and not threshold:
            return bm25.best(inputs, count)
        skips_equal = is_training and method == "coverage"

        def choose(batch: Ragged) -> Neighbours:
            pool = bm25.best(batch, max(_POOL, count))
            if threshold or skips_equal:
                match = self.plain_similarity(batch, pool)
                is_kept = match >= threshold - ROUNDING
                if skips_equal:
                    is_kept = is_kept & (match < 1)
                pool = pool[where_true(is_kept)]
            if method == "bm25":
                return pool[top_per_segment(pool.similarity, pool.sentence, count)]
            targets = self.target[pool.example] if len(self.target) else None
            return cover(batch, pool, self.source[pool.example], targets, bm25.rarity, count)

        device = inputs.values.device
        size = _POOLS_PER_BATCH * gpu_batch_factor(device)
        with torch.no_grad():
            chosen = list(local_map(choose, inputs.split(size), device))
            return Neighbours.of_batches(chosen, size)

    def sentences_with(self, words: Tensor) -> Tensor:
        """How many of the stored sentences have each word."""
        return lookup(self._bm25().having, words, 0)

    def _bm25(self) -> Bm25:
        return self._once("bm25", lambda: Bm25(self._searchable()))

    def _searchable(self) -> Ragged:
        """All the stored sentences. Those that newer ones have replaced are empty."""
        sentences = self.source[positions(len(self.source), self.retired)]
        return sentences.filter(~torch.isin(sentences.owner, self.retired))

    def _collocation_costs(self) -> SubstitutionCosts:
        """The costs by the given collocation model, or else by one learned from the sentences."""
        if self.collocations is not None and self.edit_costs is not None:
            return partial(self.edit_costs, self.collocations)

        def learn() -> SubstitutionCosts:
            sentences = self._searchable()
            like = self.overlap.rarity
            with like.device:
                model = CollocationModel()
                costs = CollocationCosts(self._cost_config)
            for module in (model, costs):
                module.to(like.dtype).requires_grad_(False)
            with across_ranks(False):
                model.fit(sentences[sample_rows(sentences, _COLLOCATION_WORDS)])
            return partial(costs, model)

        return self._once("collocations", learn)

    def _once(self, name: str, make: Callable[[], Derived]) -> Derived:
        """The result of `make`, which is kept under this name until the index changes."""
        if name not in self._derived:
            with torch.inference_mode(False):  # it may be used outside that mode later
                self._derived[name] = make()
        derived: Derived = self._derived[name]
        return derived

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._derived = {}
        super()._load_from_state_dict(*arguments)

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        """Torch calls this to move the module, or to change its type."""
        self._derived = {}
        return super()._apply(*arguments, **options)  # type: ignore[no-untyped-call]
