"""Word alignment in both directions: IBM 1, a diagonal IBM 2, then an HMM.

Training is by expectation maximisation (EM). The E step finds each link's posterior probability
under the current tables. The M step makes new tables from the sums of those posteriors:

    p(word | given word) = expected links(given word, word) / expected links(given word)

Take the pairs "la maison / the house" and "la fleur / the flower". At first, "la" is as likely to
give "house" as "maison" is. But "la" meets "the" twice, so p(the | la) grows, and the next E step
leaves more of "house" to "maison". The three models differ in which positions they favour: Model 1
none, Model 2 those near the diagonal, and the HMM a short *jump* from the link of the word before.

This file runs EM, and `AlignmentBatch.models` gives the posteriors of one batch. A batch's *cells*
[I, J, B] hold, for each source and target position, the column of those two words in `Tables`. A
pair of words is named by a *key*, which `pack` makes of their ids, and `Aligner.pairs` numbers the
keys. A `Ragged` is a batch of sentences without padding; `Ids` is either that or a padded tensor.

Direction 0, or *forward*, generates the target from the source; direction 1, or *backward*, is the
reverse. Under `torch.compile`, `is_traced()` is true, and a method then only declares its result's
shape, so that it runs as one operator.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, overload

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
from ebmt_torch.ops.parallel import local_map, share_of_this_process, spread_map, sum_over_processes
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
_LEAST_SEEN = 10  # a word this frequent in EM's sample is taken to have met its usual translations
_ORIGIN_BATCHES = 8  # `origins` takes batches this many times as large, so it mostly needs just one
_HINTED_SHARE = 0.75  # of the threshold, that a link must pass when an encoder gives hints
_FIRST_GUESS = 0.007  # the probability that every pair of words starts EM with
_LEAST_NEW = 0.01  # the posterior of a link that brings a new pair into the table


class _Expected(NamedTuple):
    """The result of the E step for one batch."""

    batch: AlignmentBatch
    links: list[Tensor]  # [I, J, B] for each direction, or just one if they are trained to agree
    jumps: Tensor  # [2, widths]: the expected count of each jump, by direction


class _UnseenPairs(NamedTuple):
    """N likely links between words that the table does not have as a pair."""

    keys: Tensor  # [N]
    counts: Tensor  # [N, 2]: expected, by direction


@dataclass
class AlignerConfig:
    """The settings of the word aligner: its schedule of EM, and how links are chosen.

    >>> AlignerConfig(ibm1_iterations=1, ibm2_iterations=0, hmm_iterations=2).schedule()
    ['ibm1', 'hmm', 'hmm']
    """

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
        """The kind of model that each iteration of EM trains."""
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
        self.pairs = KeyIndex()  # numbers the keys pack(source word, target word)
        self.log_translation = nn.Parameter(torch.zeros(2, 0))  # by direction and pair
        self.log_null_target = nn.Parameter(torch.zeros(0))  # log p(target word | empty word)
        self.log_null_source = nn.Parameter(torch.zeros(0))  # log p(source word | empty word)
        self.log_jumps = nn.Parameter(torch.zeros(2, 2 * MAX_JUMP + 1))  # by direction and width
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
        sources, targets = self._unpadded(source, target, None, source_mask, target_mask)
        models = self._batch(sources, targets, None).models(self._tables(), self._kind)
        return reaching_all(_log_likelihoods(models), self)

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
        sources, targets = self._unpadded(source, target, hints, source_mask, target_mask)
        batch = self._batch(sources, targets, hints)
        links = torch.stack(_link_posteriors(batch.models(self._tables(), self._kind)))
        links = links.permute(3, 0, 1, 2)  # from [2, I, J, B] to [B, 2, I, J]
        links = with_padding(links, 2, source, source_mask)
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
        sources, targets = self._unpadded(source, target, hints, source_mask, target_mask)
        links = self._align(sources, targets, hints)
        if isinstance(source, Ragged) and isinstance(target, Ragged):
            return links
        table = links.values.new_zeros(len(links), sources.width, targets.width, dtype=torch.bool)
        source_position, target_position = unpack(links.values)
        table[links.owner, source_position, target_position] = True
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
        """Check the arguments, and give the real words of each side."""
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
        """Give each pair's links as sorted keys, pack(source position, target position)."""
        tables = self._tables()

        def link_batch(rows: Tensor) -> Tensor:
            """[2, links]: the pair and the key of each link."""
            batch = self._batch(source[rows], target[rows], _hints_of(hints, rows))
            links = self._merged_links(batch, tables, are_graded(hints))
            row, source_position, target_position = links.nonzero().T
            return torch.stack([take(rows, row), pack(source_position, target_position)])

        parts = spread_map(link_batch, shape_buckets(source, target), self._device, "Linking words")
        no_links = source.offsets.new_zeros(2, 0)
        pair, keys = torch.cat([no_links, *parts], 1)
        pair, order = pair.sort(stable=True)
        return Ragged.from_owners(take(keys, order), pair, len(source))

    def _merged_links(self, batch: AlignmentBatch, tables: Tables, has_encoder: bool) -> Tensor:
        """[B, I, J]: choose each direction's links, and merge the two sets."""
        models = batch.models(tables, self._kind)
        forward_model, backward_model = models
        forward_probs, backward_probs = _link_posteriors(models)  # [I, J, B]
        source_width, target_width, _ = forward_probs.shape
        if self.config.links == "viterbi":
            forward = _best_links(forward_model, source_width)
            backward = _best_links(backward_model, target_width).transpose(0, 1)
        elif has_encoder:
            # The hints come from a pretrained encoder. The tables of a small corpus are too sure,
            # so the hints' probabilities make up half of the mean.
            mean = (forward_probs + backward_probs) / 4 + batch.hint_probs() / 2
            forward = backward = mean > _HINTED_SHARE * self.config.threshold
        else:
            forward = forward_probs > self.config.threshold
            backward = backward_probs > self.config.threshold
        priority = forward_probs + backward_probs
        return grow_diag_final_and(
            forward.permute(2, 0, 1), backward.permute(2, 0, 1), priority.permute(2, 0, 1)
        )

    def origins(self, source: Ragged, target: Ragged) -> tuple[Ragged, Tensor]:
        """Give the source position that each target word likeliest comes from.

        Also gives the log-likelihoods [B, 2], as calling the model does.
        """
        tables = self._tables()
        origins = torch.zeros_like(target.values)
        likelihoods = tables.jumps.new_zeros(len(source), 2)

        def score_batch(rows: Tensor) -> tuple[Tensor, Tensor]:
            """The log-likelihoods [rows, 2] and the origins [rows, J] of these pairs."""
            models = self._batch(source[rows], target[rows], None).models(tables, self._kind)
            scores = _log_likelihoods(models)
            with torch.no_grad():
                forward, backward = _link_posteriors(models)
                return scores, (forward + backward).max(0).indices.T

        groups = shape_buckets(source, target, _ORIGIN_BATCHES)
        results = local_map(score_batch, groups, self._device)
        for rows, (scores, choices) in zip(groups, results, strict=True):
            likelihoods[rows] = scores
            row, column = length_mask(target.lengths[rows], choices.shape[1]).nonzero().T
            token = target.offsets[rows[row]] + column
            origins[token] = choices[row, column]
        return target.with_values(origins), likelihoods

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
        # p(word | empty word) stays the unigram distribution. If EM learned it, words that are out
        # of order would be explained by the empty word, and get no link.
        refill(self.log_null_source, _log_unigram(source))
        refill(self.log_null_target, _log_unigram(target))
        self.log_jumps.copy_(self._jump_prior().log())

        rows = sample_rows(source, self.config.sample_words)
        source_sample = source[rows]
        target_sample = target[rows]
        self._fit_sample(source_sample, target_sample, _hints_of(hints, rows))
        if len(rows) < len(source):
            samples = (source_sample, target_sample)
            known = [count_values(sample.values) >= _LEAST_SEEN for sample in samples]
            for _ in range(self.config.corpus_passes):
                self._read_corpus(source, target, hints, known)

    def _fit_sample(self, source: Ragged, target: Ragged, hints: Ragged | None) -> None:
        """Run the whole schedule of EM, on pairs that are few enough to keep as batches."""
        groups = shape_buckets(source, target)
        batches, keys = AlignmentBatch.of_corpus(source, target, hints, groups)
        probs = self.log_jumps.new_full((2, len(keys)), _FIRST_GUESS)
        for kind in track(self.config.schedule(), "Training the aligner"):
            tables = self._tables_with(probs)
            expected = local_map(partial(self._expect_batch, tables, kind), batches, self._device)
            # The columns after those of the keys are for unknown words and the padding.
            probs = self._estimate(keys, self._add_up(expected, tables, kind)[:, : len(keys)])
        self._store(keys, probs)

    def _read_corpus(
        self, source: Ragged, target: Ragged, hints: Ragged | None, known: Sequence[Tensor]
    ) -> None:
        """Run a step of EM that keeps no batch. It adds likely pairs that the table lacks.

        `known` says by side and word whether the sample was enough to show its usual partners.
        """
        tables = self._tables()
        pair_count = len(self.pairs)
        unseen_counter = KeyCounter(self.log_jumps.new_zeros(0, 2))

        def expect(rows: Tensor) -> tuple[_Expected, _UnseenPairs]:
            batch = AlignmentBatch.look_up(
                source[rows], target[rows], _hints_of(hints, rows), self.pairs, known
            )
            expected = self._expect_batch(tables, self._kind, batch)
            is_likely = reduce(torch.maximum, expected.links) > _LEAST_NEW  # in either direction
            is_unseen = batch.cells >= pair_count
            cells = where_true((is_likely & is_unseen).flatten())
            counts = torch.stack([take(links.flatten(), cells) for links in expected.links], 1)
            return expected, _UnseenPairs(batch.keys_of(cells), counts.expand(-1, 2))

        def count_unseen(results: Iterable[tuple[_Expected, _UnseenPairs]]) -> Iterator[_Expected]:
            """Pass on one batch at a time, so that they are never all in memory."""
            for expected, unseen in results:
                unseen_counter.add(unseen.keys, unseen.counts)
                yield expected

        groups = share_of_this_process(shape_buckets(source, target))
        results = local_map(expect, groups, self._device, "Reading the corpus for the aligner")
        counts = self._add_up(count_unseen(results), tables, self._kind)[:, :pair_count]
        keys, unseen_counts = unseen_counter.totals_of_ranks()
        keys = torch.cat([self.pairs.keys, keys])
        probs = self._estimate(keys, torch.cat([counts, unseen_counts.T], 1))
        self._store(keys, probs)

    def _estimate(self, keys: Tensor, counts: Tensor) -> Tensor:
        """The M step: divide each pair's counts [2, pairs] by the total of its given word."""
        probs = []
        for pair_counts, given_word, size in zip(counts, unpack(keys), self.sizes, strict=True):
            totals = segment_sum(pair_counts, given_word, size) + 1e-12
            probs.append(pair_counts / take(totals, given_word))
        return torch.stack(probs).clamp_(min=FLOOR)

    def _store(self, keys: Tensor, probs: Tensor) -> None:
        """Keep the pairs that are likely enough in one direction or the other."""
        is_useful = probs.amax(0) > _LEAST_KEPT
        self.pairs.store(keys[is_useful])
        refill(self.log_translation, probs[:, is_useful].log())

    def _add_up(self, expected: Iterable[_Expected], tables: Tables, kind: str) -> Tensor:
        """Sum the expected links into counts [2, columns]. Also estimate the HMM's jumps again."""
        directions = 1 if self.config.agreement else 2
        columns = tables.translation.shape[1]
        # In float32, a count of millions would no longer grow by a small share.
        counts = tables.translation.new_zeros(directions, columns, dtype=torch.double)
        jumps = torch.zeros_like(tables.jumps)
        for batch, batch_links, batch_jumps in expected:
            jumps += batch_jumps
            for direction_counts, links in zip(counts, batch_links, strict=True):
                direction_counts.index_add_(0, batch.cells.flatten(), links.flatten().double())
        sum_over_processes(counts, jumps)  # over all processes
        if kind == "hmm":
            self._estimate_jumps(jumps)
        return counts.to(jumps.dtype).expand(2, -1)

    def _estimate_jumps(self, counts: Tensor) -> None:
        """The M step for the jumps, from their expected counts [2, widths], which it changes."""
        counts[:, [0, -1]] /= MAX_JUMP / 2  # each end stands for many widths
        counts = counts + 1
        probs = counts / counts.sum(1, keepdim=True)
        # Keeping some of the prior stops EM from ruling out a word order before it learns it.
        smoothed = probs.lerp(self._jump_prior(), self.config.jump_smoothing)
        self.log_jumps.copy_(smoothed.log())

    def _expect_batch(self, tables: Tables, kind: str, batch: AlignmentBatch) -> _Expected:
        """The E step. With agreement, a link counts as the product of its two posteriors."""
        posteriors = [model.posteriors() for model in batch.models(tables, kind)]
        forward, forward_jumps = posteriors[0]
        backward, backward_jumps = posteriors[1]
        backward = backward.transpose(0, 1)  # to [I, J, B]
        links = [forward * backward] if self.config.agreement else [forward, backward]
        return _Expected(batch, links, torch.stack([forward_jumps, backward_jumps]))

    @property
    def _kind(self) -> str:
        """The kind of model that was trained last, and so is the one in use."""
        return self.config.schedule()[-1]

    @property
    def _device(self) -> torch.device:
        return self.log_jumps.device

    def _jump_prior(self) -> Tensor:
        """[widths]: a distribution that favours a jump to the next word."""
        widths = positions(2 * MAX_JUMP + 1, self.log_jumps) - MAX_JUMP
        return (-0.3 * (widths - 1).abs()).softmax(0).to(self.log_jumps.dtype)

    def _tables(self) -> Tables:
        """Give the trained probabilities. They are computed again only if a parameter has changed.

        They are normalised, so that a gradient step cannot raise the likelihood by raising all.
        """
        require_fitted(self, len(self.log_null_source) > 0)

        def normalise() -> Tables:
            scores = precise(self.log_translation)
            directions = zip(scores, unpack(self.pairs.keys), self.sizes, strict=True)
            translation = torch.stack(
                [segment_log_softmax(score, given, size) for score, given, size in directions]
            ).exp()
            return self._tables_with(translation)

        return self._normalised.get(self.parameters(), normalise)

    def _tables_with(self, translation: Tensor) -> Tables:
        """Join these translation probabilities [2, pairs] with the model's other tables."""
        null_target = precise(self.log_null_target).softmax(0)
        null_source = precise(self.log_null_source).softmax(0)
        jumps = precise(self.log_jumps).softmax(1)
        empty = (null_target, null_source)
        return Tables.of(translation, empty, jumps, self.config.null_probability)

    def _batch(self, source: Ragged, target: Ragged, hints: Ragged | None) -> AlignmentBatch:
        """Look up the pairs' words. Every id below `sizes` counts as known."""
        known = [source.offsets.new_ones(size, dtype=torch.bool) for size in self.sizes]
        return AlignmentBatch.look_up(source, target, hints, self.pairs, known)


def _table_shape(source: Ids, target: Ids) -> tuple[int, int, int]:
    """B, I and J."""
    size, source_width = padded_shape(source)
    _, target_width = padded_shape(target)
    return size, source_width, target_width


def _hints_of(hints: Ragged | None, rows: Tensor) -> Ragged | None:
    return None if hints is None else hints[rows]


def _log_unigram(sentences: Ragged) -> Tensor:
    """Each word's log relative frequency, with one added to every count."""
    counts = count_values(sentences.values, 1) + 1
    return counts.log().log_softmax(0)


def _log_likelihoods(models: Sequence[Model]) -> Tensor:
    """[B, 2], by direction."""
    return torch.stack([model.log_likelihood() for model in models], 1)


def _best_links(model: Model, given_width: int) -> Tensor:
    """[given, generated, B]: true for the links of the model's best alignment."""
    path = model.best_path()  # [B, generated]
    return positions(given_width, path)[:, None, None] == path.T


def _link_posteriors(models: Sequence[Model]) -> list[Tensor]:
    """Both directions' posteriors, each as [I, J, B]."""
    forward_model, backward_model = models
    forward, _ = forward_model.posteriors(with_jumps=False)
    backward, _ = backward_model.posteriors(with_jumps=False)
    return [forward, backward.transpose(0, 1)]
