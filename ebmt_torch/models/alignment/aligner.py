"""Word alignment in both directions: IBM 1, a diagonal IBM 2, then an HMM."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import overload

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError, require_at_least, require_choice, require_fitted
from ebmt_torch.models.alignment.batch import FLOOR, AlignmentBatch, Model, Tables, shape_buckets
from ebmt_torch.models.alignment.hints import are_graded
from ebmt_torch.models.alignment.hmm import MAX_JUMP
from ebmt_torch.models.alignment.symmetrize import grow_diag_final_and
from ebmt_torch.ops.compiling import Compilable, as_one_operator, compilable, is_traced
from ebmt_torch.ops.counting import KeyCounter
from ebmt_torch.ops.fitting import fitting, reaching_all, refill
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.memo import Memo
from ebmt_torch.ops.padding import (
    Ids,
    describe,
    padded_shape,
    require_words,
    unpadded,
    with_padding,
)
from ebmt_torch.ops.parallel import add_up, local_map, own_share, spread_map
from ebmt_torch.ops.ragged import (
    Ragged,
    count_values,
    length_mask,
    positions,
    sample_rows,
    take,
    where_true,
)
from ebmt_torch.ops.segments import segment_log_softmax, segment_sum
from ebmt_torch.ops.semiring import precise
from ebmt_torch.ops.tables import KeyIndex, Resizable
from ebmt_torch.progress import track

_LEAST_KEPT = 1.2e-4  # a pair that is less likely both ways is forgotten
_LEAST_SEEN = 10  # times that the sample must have a word, to show all its usual partners
_ORIGIN_BATCHES = 8  # at once, so that the candidates of a batch mostly take one pass
_HINTED_SHARE = 0.75  # of the threshold
_LEAST_NEW = 0.01  # the posterior of a link that brings a new pair into the table


_Expected = tuple[AlignmentBatch, list[Tensor], Tensor]  # with its links' shares, and its jumps


@dataclass
class AlignerConfig:
    """The settings of the word aligner: its schedule of EM, and how links are chosen."""

    ibm1_iterations: int = 2  # of EM with IBM Model 1
    ibm2_iterations: int = 3  # then with a diagonal Model 2
    hmm_iterations: int = 4  # then with the HMM
    agreement: bool = True  # train the two directions to agree
    null_probability: float = 0.05  # that a word translates nothing
    jump_smoothing: float = 0.4  # the share of the HMM's jump probabilities that its prior gives
    # Each direction's links are its `posterior` ones, or its `viterbi` path.
    links: str = "posterior"
    threshold: float = 0.6  # the posterior that a link must exceed
    stem: bool = True  # on text, align each word by its first letters
    # EM runs on this many source words. A larger corpus is then read `corpus_passes` times.
    sample_words: int = 2_000_000
    corpus_passes: int = 1  # steps of EM on the whole of a corpus that is larger than the sample

    def __post_init__(self) -> None:
        require_choice("aligner.links", self.links, ("posterior", "viterbi"))
        require_at_least(0, ibm1_iterations=self.ibm1_iterations, threshold=self.threshold)
        require_at_least(0, jump_smoothing=min(self.jump_smoothing, 1 - self.jump_smoothing))
        require_at_least(
            0, ibm2_iterations=self.ibm2_iterations, hmm_iterations=self.hmm_iterations
        )
        require_at_least(1, **{"the aligner's total of iterations": len(self.schedule())})
        require_at_least(1, sample_words=self.sample_words)
        require_at_least(0, corpus_passes=self.corpus_passes)
        rarer = min(self.null_probability, 1 - self.null_probability)
        require_at_least(1e-6, **{"null_probability, and 1 minus it,": rarer})

    def schedule(self) -> list[str]:
        ibm = ["ibm1"] * self.ibm1_iterations + ["ibm2"] * self.ibm2_iterations
        return ibm + ["hmm"] * self.hmm_iterations


class Aligner(Resizable, Compilable):
    """Finds which words of a sentence translate which of another, in both directions.

    `fit` runs EM through IBM Models 1 and 2 (Brown et al., 1993; Dyer et al., 2013) and an HMM
    (Vogel et al., 1996), with the two directions trained to agree (Liang et al., 2006). The tables
    are parameters, so likelihoods and posteriors can be trained on by gradient. A word that `fit`
    never saw is linked by its position.

    Shapes: `source` and its mask are [B, I], and `target` and its mask [B, J]. Calling the model
    gives log-likelihoods [B, 2], `posteriors` gives [2, B, I, J], and `align` [B, I, J].

    >>> source = torch.tensor([[1, 2], [1, 3], [2, 3], [3, 1], [2, 1], [3, 2]])
    >>> aligner = Aligner()
    >>> aligner.fit(source, source + 10)
    >>> aligner.align(torch.tensor([[1, 2]]), torch.tensor([[12, 11]])).tolist()
    [[[False, True], [True, False]]]

    `hints`, wherever it is taken, is a `Ragged` with a value for each real target word. That is
    the real source word that it very likely links to, counted from 0, or -1.
    """

    def __init__(self, config: AlignerConfig | None = None) -> None:
        super().__init__()
        self.config = config or AlignerConfig()
        self.pairs = KeyIndex()
        self.log_translation = nn.Parameter(torch.zeros(2, 0))  # by direction and pair
        self.log_null_target = nn.Parameter(torch.zeros(0))
        self.log_null_source = nn.Parameter(torch.zeros(0))
        self.log_jumps = nn.Parameter(torch.zeros(2, 2 * MAX_JUMP + 1))
        self._normalised = Memo[Tables]()

    @property
    def sizes(self) -> tuple[int, int]:
        """One more than the highest source id, and target id, that training saw."""
        return len(self.log_null_source), len(self.log_null_target)

    @compilable
    def forward(
        self,
        source: Ids,
        target: Ids,
        *,
        source_mask: Tensor | None = None,
        target_mask: Tensor | None = None,
    ) -> Tensor:
        """[B, 2]: the log-likelihoods of target given source, and of source given target."""
        masks = {"source_mask": source_mask, "target_mask": target_mask}
        if is_traced():
            shape = precise(self.log_jumps.new_empty(len(source), 2))
            sides = {"source": source, "target": target}
            return as_one_operator(Aligner.forward, [shape], self=self, **sides, **masks)[0]
        batch = self._batch(*self._unpadded(source, target, None, **masks), None)
        models = batch.models(self._tables(), self._kind)
        return reaching_all(torch.stack([way.log_likelihood() for way in models], 1), self)

    @compilable
    def posteriors(
        self,
        source: Ids,
        target: Ids,
        hints: Ragged | None = None,
        *,
        source_mask: Tensor | None = None,
        target_mask: Tensor | None = None,
    ) -> Tensor:
        """[2, B, I, J]: each direction's probability of each link; 0 in the padding.

        In the first, a target word's links sum to 1, less the chance that it has none. In the
        second, a source word's do.
        """
        masks = {"source_mask": source_mask, "target_mask": target_mask}
        if is_traced():
            shape = precise(self.log_jumps.new_empty(2, *_table_shape(source, target)))
            sides = {"source": source, "target": target, "hints": hints}
            return as_one_operator(Aligner.posteriors, [shape], self=self, **sides, **masks)[0]
        batch = self._batch(*self._unpadded(source, target, hints, **masks), hints)
        links = torch.stack(_links(batch.models(self._tables(), self._kind)))  # [2, I, J, B]
        links = with_padding(links.permute(3, 0, 1, 2), 2, source, source_mask)
        links = with_padding(links, 3, target, target_mask)
        return reaching_all(links.transpose(0, 1), self)

    @overload
    def align(self, source: Ragged, target: Ragged, hints: Ragged | None = None) -> Ragged: ...

    @overload
    def align(
        self,
        source: Tensor,
        target: Tensor,
        hints: Ragged | None = None,
        *,
        source_mask: Tensor | None = None,
        target_mask: Tensor | None = None,
    ) -> Tensor: ...

    @compilable
    def align(
        self,
        source: Ids,
        target: Ids,
        hints: Ragged | None = None,
        *,
        source_mask: Tensor | None = None,
        target_mask: Tensor | None = None,
    ) -> Ids:
        """[B, I, J]: true for each link, once the two directions are merged.

        For `Ragged` sides, it gives rows of sorted keys, `(source position << 32) | target's`.
        """
        masks = {"source_mask": source_mask, "target_mask": target_mask}
        if is_traced():
            shape = self.log_jumps.new_empty(_table_shape(source, target), dtype=torch.bool)
            sides = {"source": source, "target": target, "hints": hints}
            return as_one_operator(Aligner.align, [shape], self=self, **sides, **masks)[0]
        sources, targets = self._unpadded(source, target, hints, **masks)
        links = self._align(sources, targets, hints)
        if isinstance(source, Ragged) and isinstance(target, Ragged):
            return links
        table = links.values.new_zeros(len(links), sources.width, targets.width, dtype=torch.bool)
        table[links.owner, *unpack(links.values)] = True
        table = with_padding(table, 1, source, source_mask)
        return with_padding(table, 2, target, target_mask)

    def _unpadded(
        self,
        source: Ids,
        target: Ids,
        hints: Ragged | None,
        source_mask: Tensor | None,
        target_mask: Tensor | None,
    ) -> tuple[Ragged, Ragged]:
        if not (hints is None or isinstance(hints, Ragged)):
            raise EbmtError(
                f"hints must be a Ragged, not {describe(hints)}; give masks by their names, as "
                "source_mask= and target_mask="
            )
        sources = unpadded(source, source_mask, self._device, "source")
        targets = unpadded(target, target_mask, self._device, "target")
        if len(sources) != len(targets):
            raise EbmtError(f"there are {len(sources)} sources, but {len(targets)} targets")
        return sources, targets

    @torch.no_grad()
    def _align(self, source: Ragged, target: Ragged, hints: Ragged | None) -> Ragged:
        tables = self._tables()

        def linked(rows: Tensor) -> Tensor:
            batch = self._batch(source[rows], target[rows], None if hints is None else hints[rows])
            models = batch.models(tables, self._kind)
            probs = _links(models)
            if self.config.links == "viterbi":
                forward, backward = (
                    positions(probs[0].shape[side], rows)[:, None, None] == way.best_path().T
                    for side, way in enumerate(models)
                )
                backward = backward.transpose(0, 1)
            elif are_graded(hints):
                # The tables of a small corpus are too sure, so the encoder has half of the say.
                mean = (probs[0] + probs[1]) / 4 + batch.hint_probs() / 2
                forward = backward = mean > _HINTED_SHARE * self.config.threshold
            else:
                forward, backward = (each > self.config.threshold for each in probs)
            columns = (x.permute(2, 0, 1) for x in (forward, backward, probs[0] + probs[1]))
            row, i, j = grow_diag_final_and(*columns).nonzero().T
            return torch.stack([take(rows, row), pack(i, j)])

        found = spread_map(linked, shape_buckets(source, target), self._device, "Linking words")
        pair, keys = torch.cat([source.offsets.new_zeros(2, 0), *found], 1)
        pair, order = pair.sort(stable=True)
        return Ragged.from_owners(take(keys, order), pair, len(source))

    def origins(self, source: Ragged, target: Ragged) -> tuple[Ragged, Tensor]:
        """The source position that each target word likeliest comes from, and `forward`."""
        tables = self._tables()
        best = torch.zeros_like(target.values)
        likelihoods = tables.jumps.new_zeros(len(source), 2)

        def follow(rows: Tensor) -> tuple[Tensor, Tensor]:
            models = self._batch(source[rows], target[rows], None).models(tables, self._kind)
            scores = torch.stack([way.log_likelihood() for way in models], 1)
            with torch.no_grad():
                return scores, torch.add(*_links(models)).max(0).indices.T

        groups = shape_buckets(source, target, _ORIGIN_BATCHES)
        for rows, (scores, choices) in zip(
            groups, local_map(follow, groups, self._device), strict=True
        ):
            likelihoods[rows] = scores
            row, column = length_mask(target.lengths[rows], choices.shape[1]).nonzero().T
            best[target.offsets[rows[row]] + column] = choices[row, column]
        return target.with_values(best), likelihoods

    def fit(
        self,
        source: Ids,
        target: Ids,
        hints: Ragged | None = None,
        *,
        source_mask: Tensor | None = None,
        target_mask: Tensor | None = None,
    ) -> None:
        """Estimate both directions by EM."""
        sources, targets = self._unpadded(source, target, hints, source_mask, target_mask)
        require_words(sources, "source")
        require_words(targets, "target")
        with fitting(self):
            self._fit(sources, targets, hints)

    def _fit(self, source: Ragged, target: Ragged, hints: Ragged | None) -> None:
        # The empty word keeps the unigram distribution. If learned, it swallows reordered words.
        for log_null, side in ((self.log_null_source, source), (self.log_null_target, target)):
            refill(log_null, (count_values(side.values, 1) + 1).log().log_softmax(0))
        self.log_jumps.copy_(self._jump_prior().log())
        rows = sample_rows(source, self.config.sample_words)
        sample = source[rows], target[rows]
        self._fit_sample(*sample, None if hints is None else hints[rows])
        known = [count_values(side.values) >= _LEAST_SEEN for side in sample]
        for _ in range(self.config.corpus_passes if len(rows) < len(source) else 0):
            self._read_corpus(source, target, hints, known)

    def _fit_sample(self, source: Ragged, target: Ragged, hints: Ragged | None) -> None:
        batches, keys = AlignmentBatch.of_corpus(
            source, target, hints, shape_buckets(source, target)
        )
        probs = self.log_jumps.new_full((2, len(keys)), 0.007)
        for kind in track(self.config.schedule(), "Training the aligner"):
            tables = self._with(probs)
            expected = local_map(partial(self._expect_batch, tables, kind), batches, self._device)
            probs = self._estimate(keys, self._add_up(expected, tables, kind)[:, : len(keys)])
        self._store(keys, probs)

    def _read_corpus(
        self, source: Ragged, target: Ragged, hints: Ragged | None, known: Sequence[Tensor]
    ) -> None:
        """A step of EM that keeps no batch. It adds likely pairs that the table lacks."""
        tables = self._tables()
        size = len(self.pairs)
        unseen = KeyCounter(self.log_jumps.new_zeros(0, 2))

        def expect(rows: Tensor) -> tuple[_Expected, Tensor, Tensor]:
            sides = source[rows], target[rows], None if hints is None else hints[rows]
            batch = AlignmentBatch.look_up(*sides, self.pairs, known)
            _, links, _ = found = self._expect_batch(tables, self._kind, batch)
            is_likely = (reduce(torch.maximum, links) > _LEAST_NEW) & (batch.cells >= size)
            cells = where_true(is_likely.flatten())
            shares = torch.stack([take(each.flatten(), cells) for each in links], 1)
            return found, batch.keys_of(cells), shares.expand(-1, 2)

        def noting_unseen(result: tuple[_Expected, Tensor, Tensor]) -> _Expected:
            unseen.add(*result[1:])
            return result[0]

        groups = own_share(shape_buckets(source, target))
        expected = local_map(expect, groups, self._device, "Reading the corpus for the aligner")
        counts = self._add_up(map(noting_unseen, expected), tables, self._kind)[:, :size]
        keys, more = unseen.totals_of_ranks()
        keys = torch.cat([self.pairs.keys, keys])
        self._store(keys, self._estimate(keys, torch.cat([counts, more.T], 1)))

    def _estimate(self, keys: Tensor, counts: Tensor) -> Tensor:
        sides = zip(counts, unpack(keys), self.sizes, strict=True)
        shares = [x / take(segment_sum(x, given, size) + 1e-12, given) for x, given, size in sides]
        return torch.stack(shares).clamp_(min=FLOOR)

    def _store(self, keys: Tensor, probs: Tensor) -> None:
        useful = probs.amax(0) > _LEAST_KEPT
        self.pairs.store(keys[useful])
        refill(self.log_translation, probs[:, useful].log())

    def _add_up(self, expected: Iterable[_Expected], tables: Tables, kind: str) -> Tensor:
        """The expected count [2, pairs] of each link. Also estimates the HMM's jumps again."""
        ways = 1 if self.config.agreement else 2
        # In float32, a count of millions would no longer grow by a small share.
        counts = tables.translation.new_zeros(ways, tables.translation.shape[1], dtype=torch.double)
        jumps = torch.zeros_like(tables.jumps)
        for batch, links, batch_jumps in expected:
            jumps += batch_jumps
            for total, shares in zip(counts, links, strict=True):
                total.index_add_(0, batch.cells.flatten(), shares.flatten().double())
        add_up(counts, jumps)
        if kind == "hmm":
            jumps[:, [0, -1]] /= MAX_JUMP / 2  # each end stands for many widths
            shares = (jumps + 1) / (jumps + 1).sum(1, keepdim=True)
            # Keeping some of the prior stops EM from ruling out a word order before it learns it.
            self.log_jumps.copy_(shares.lerp(self._jump_prior(), self.config.jump_smoothing).log())
        return counts.to(jumps.dtype).expand(2, -1)

    def _expect_batch(self, tables: Tables, kind: str, batch: AlignmentBatch) -> _Expected:
        (forward, onward), (backward, back) = (x.posteriors() for x in batch.models(tables, kind))
        links = [forward, backward.transpose(0, 1)]
        shares = [links[0] * links[1]] if self.config.agreement else links
        return batch, shares, torch.stack([onward, back])

    @property
    def _kind(self) -> str:
        return self.config.schedule()[-1]

    @property
    def _device(self) -> torch.device:
        return self.log_jumps.device

    def _jump_prior(self) -> Tensor:
        widths = positions(2 * MAX_JUMP + 1, self.log_jumps) - MAX_JUMP
        return (-0.3 * (widths - 1).abs()).softmax(0).to(self.log_jumps.dtype)

    def _tables(self) -> Tables:
        """Normalised, so that a gradient step cannot raise the likelihood by raising everything."""
        require_fitted(self, len(self.log_null_source) > 0)

        def normalise() -> Tables:
            scores = precise(self.log_translation)
            sides = zip(scores, unpack(self.pairs.keys), self.sizes, strict=True)
            return self._with(torch.stack([segment_log_softmax(*side) for side in sides]).exp())

        return self._normalised.get(self.parameters(), normalise)

    def _with(self, translation: Tensor) -> Tables:
        nulls = precise(self.log_null_target).softmax(0), precise(self.log_null_source).softmax(0)
        jumps = precise(self.log_jumps).softmax(1)
        return Tables.of(translation, nulls, jumps, self.config.null_probability)

    def _batch(self, source: Ragged, target: Ragged, hints: Ragged | None) -> AlignmentBatch:
        known = [source.offsets.new_ones(size, dtype=torch.bool) for size in self.sizes]
        return AlignmentBatch.look_up(source, target, hints, self.pairs, known)


def _table_shape(source: Ids, target: Ids) -> tuple[int, int, int]:
    return *padded_shape(source), padded_shape(target)[1]


def _links(models: Sequence[Model]) -> list[Tensor]:
    """Both directions' posteriors, as [I, J, B]."""
    forward, backward = (way.posteriors(with_jumps=False)[0] for way in models)
    return [forward, backward.transpose(0, 1)]
