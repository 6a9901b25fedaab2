"""Runs a translator's components on batches of sentences.

A *component* is a part of a translator, such as its rules or its language model. Each gives named
*features*, and a `LogLinear` holds their weights and scores a translation by the weighted sum. A
*role*, such as `BuildsGraph`, is a base class by which a component says what else it can do. A
`Batch` is what components are shown: tokenised sentences and their word ids.

A batch takes four steps. For "I like tea", from English to German:

1. The components offer *options*, which are ways to translate a span, such as "tea" as "Tee".
2. The options are joined into a *forest*, a graph of all the translations.
3. The decoder searches it with `search_weights` for the best *candidates*, such as "Ich mag Tee".
4. The components add the features that need a whole translation, and `weights` rank the candidates.

Components may also check the candidates. A *doubt* is a kind of fault, such as a lost number, and a
candidate with more faults loses whatever its score. If the best-scoring one has a fault, the caller
runs a *second search*, in which the checks remove options beforehand. The caller may also run a
*final pass*, in which one component, such as a neural network, proposes the texts to choose from.

`Decoded` holds the candidates of all sentences in flat tensors, and `Candidates` is the same as the
components see them. In shapes, C counts candidates. A tensor named `sentence` gives the number of
the input sentence that each candidate or word belongs to. `take(a, i)` is `a[i]`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Kind, of_kind
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.roles import (
    BuildsGraph,
    ChecksCandidates,
    ProposesCandidates,
    ReadsInput,
    ScoresInSearch,
    ScoresRules,
)
from ebmt_torch.errors import EbmtError
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.devices import in_halves
from ebmt_torch.ops.growth import gpu_batch_factor, sized_for_gpu
from ebmt_torch.ops.hashing import hash_rows
from ebmt_torch.ops.parallel import from_first_process, process_count, spread_map
from ebmt_torch.ops.ragged import buckets, take, where_true
from ebmt_torch.ops.segments import segment_max, top_per_segment
from ebmt_torch.search.decoder import Decoded, decode
from ebmt_torch.search.forest import Forest, word_sums
from ebmt_torch.search.options import Options, feature_columns
from ebmt_torch.search.scorer import StateScorer
from ebmt_torch.systems.config import TranslatorConfig
from ebmt_torch.systems.terms import with_terms
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import BOS, EOS

_LONGEST_SEGMENT = 64  # tokens; the chart grows with the square of the length
_SHORTEST_PARAGRAPH = 24  # tokens; a line up to this long is never cut into sentences


def declared_features(
    component: Component, listing: str, features: Any
) -> Iterable[tuple[str, Any]]:
    """Gives the names and values of a component's features, after checking that each has a weight.

    `listing` names the component's dict that must list them, such as "candidate_weights".
    """
    if not isinstance(features, Mapping):
        raise EbmtError(f"the scores of {component.name!r} must be a dict, by feature name")
    for name in features:
        if name not in getattr(component, listing):
            raise EbmtError(
                f"the feature {name!r} has no weight here; {component.name!r} must list it in "
                f"`{listing}`"
            )
    return features.items()


def fewest_faults(faults: Tensor, sentence: Tensor, sentences: int) -> Tensor:
    """Gives the rows of the candidates that have the fewest faults of their sentence.

    `faults` [C, doubts] counts each kind of fault, and `sentences` is the number of sentences.

    >>> fewest_faults(torch.tensor([[1], [0], [2], [2]]), torch.tensor([0, 0, 1, 1]), 2).tolist()
    [1, 2, 3]
    """
    merit = -faults.sum(1).float()  # [C]
    best_merit = segment_max(merit, sentence, sentences)  # [sentences]
    return where_true(merit == take(best_merit, sentence))


@dataclass(frozen=True)
class Engine:
    """Runs a translator's components on batches. It only refers to them, so a copy is cheap."""

    config: TranslatorConfig
    foundation: Foundation  # what all components share: languages, examples, aligner and lexicon
    components: Mapping[str, Component]
    weights: LogLinear  # rank the candidates
    search_weights: LogLinear  # find the candidates
    final_weights: LogLinear | None  # rank the texts of the final pass, if there is one
    is_checking: bool = False  # whether the checks rule candidates out; false while tuning
    is_second_search: bool = False  # true when searching again, after a best candidate failed
    lacked_terms: bool = False  # true when the final pass is redone, as it lost a glossary term

    def having(self, kind: Callable[..., Kind]) -> list[Kind]:
        """Gives the components with this role or class."""
        return of_kind(kind, self.components.values())

    def find(self, kind: Callable[..., Kind]) -> Kind | None:
        """Gives the first component with this role or class, if there is one."""
        matching = self.having(kind)
        return matching[0] if matching else None

    @property
    def is_inference_safe(self) -> bool:
        """Whether every component may run under `torch.inference_mode`."""
        return all(component.inference_safe for component in self.components.values())

    @property
    def is_thread_safe(self) -> bool:
        """Whether every component may work on several batches at once."""
        return all(component.thread_safe for component in self.components.values())

    def segment(self, lines: Sequence[str]) -> list[list[Sentence]]:
        """Gives the tokenised sentences of each line. An empty line has none.

        A line is cut into sentences only if it is longer than nearly all lines of the corpus.
        """
        paragraph_length = max(self.foundation.examples.usual_length, _SHORTEST_PARAGRAPH)
        language = self.foundation.source_language
        segments = [
            language.tokenize(line).split(_LONGEST_SEGMENT, paragraph_length) for line in lines
        ]
        if self.final_weights:
            for proposer in self.having(ProposesCandidates):
                segments = [self._cut_for(proposer, sentences) for sentences in segments]
        for reader in self.having(ReadsInput):
            segments = [self._read_by(reader, sentences) for sentences in segments]
        return segments

    def _cut_for(self, proposer: ProposesCandidates, sentences: list[Sentence]) -> list[Sentence]:
        """Cuts up the sentences that are too long for the component of the final pass."""
        parts = []
        for sentence in sentences:
            parts += proposer.parts_of(sentence, foundation=self.foundation)
        return parts

    def _read_by(self, reader: ReadsInput, sentences: list[Sentence]) -> list[Sentence]:
        """Lets a component change the tokens of each sentence."""
        return [reader.read(sentence, self.foundation) for sentence in sentences]

    def batch(self, sentences: Sequence[Sentence]) -> Batch:
        return Batch(
            sentences,
            self.foundation,
            self.search_weights,
            self.is_second_search,
            self.lacked_terms,
        )

    def forest(self, batch: Batch) -> Forest:
        """Gives all the translations of a batch, with every feature that belongs to one edge."""
        options = batch.phrases([])  # none yet; each component adds to them or changes them
        for component in self.components.values():
            options = component.options(batch, options)
            if not isinstance(options, Options):
                raise EbmtError(f"`options` of {component.name!r} must return the options")
        if self.is_second_search:
            for checker in self.having(ChecksCandidates):
                options = checker.constrain(batch, options)
        options = with_terms(options, batch)

        graphs = (builder.graph(batch, options) for builder in self.having(BuildsGraph))
        forest = reduce(Forest.__or__, graphs)  # their union, which is searched as one
        for scorer in self.having(ScoresRules):
            forest = scorer.adapt_rules(batch, forest)
        return forest.with_word_features(partial(self.word_features, batch))

    def word_features(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        """Gives the features [N] of writing each target `word` [N] for its `sentence` [N]."""
        features: dict[str, Any] = {}
        for component in self.components.values():
            scores = component.score_words(batch, sentence, word)
            features.update(declared_features(component, "weights", scores))
        return feature_columns(features, word, "words")

    def candidate_features(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        """Gives the features [C] that need a whole translation, and so are not in the forest."""
        features: dict[str, Any] = {}
        for component in self.components.values():
            scores = component.score_candidates(batch, candidates)
            features.update(declared_features(component, "candidate_weights", scores))
        return feature_columns(features, candidates.sentence, "candidates")

    def text_features(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        """Gives the features [C] that need only the words, and not how the search built them.

        So they can be computed for any translation, such as one that a network wrote.
        """
        sentence = candidates.sentence
        words = candidates.ids
        with_ends = words.wrap(BOS, EOS)
        features = {}
        for name, language_model in self.state_scorers().items():
            features[name] = language_model.score(with_ends)[0]
        features |= self.candidate_features(batch, candidates)
        features |= word_sums(words, sentence, partial(self.word_features, batch))
        if "aligner_target" not in features:
            source_stems, target_stems = self.foundation.stems(batch.ids[sentence], words)
            of_target, of_source = self.foundation.aligner(source_stems, target_stems).T
            features["aligner_target"] = of_target
            features["aligner_source"] = of_source
        return features

    @property
    def doubts(self) -> list[str]:
        """The kinds of fault that the components check for, in words for a user."""
        doubts: list[str] = []
        for checker in self.having(ChecksCandidates):
            doubts += checker.doubts
        return doubts

    def may_reuse(self, source: str, stored: str) -> bool:
        """Says whether a stored translation of `source` passes the checks and the glossary."""
        for checker in self.having(ChecksCandidates):
            if not checker.allows_stored(stored, self.foundation.target_language):
                return False
        return self.foundation.glossary.is_obeyed(source, stored)

    def faults(self, batch: Batch, candidates: Candidates) -> Tensor:
        """Counts each candidate's faults of each kind, as [C, len(doubts)]."""
        counts = candidates.sentence.new_zeros(len(candidates), len(self.doubts))
        for checker in self.having(ChecksCandidates):
            for doubt, column in checker.check(batch, candidates).items():
                counts[:, self.doubts.index(doubt)] = column
        return counts

    def named(self, faults: Sequence[int]) -> tuple[str, ...]:
        """Gives the doubts that a row of `faults` counts. The row is empty if none was checked."""
        return tuple(doubt for doubt, count in zip(self.doubts, faults, strict=False) if count)

    def state_scorers(self) -> dict[str, StateScorer]:
        """Gives the language models, and any others that score in the search, by feature name."""
        scorers: dict[str, StateScorer] = {}
        for component in self.having(ScoresInSearch):
            scorers.update(component.state_scorers())
        return scorers

    def sized_for_gpu(self) -> AbstractContextManager[None]:
        """Gives a context in which batches grow to fill a GPU, if `model.fill_gpu` allows it."""
        return sized_for_gpu(self.foundation.device, self.config.fill_gpu)

    def batch_tokens(self) -> int:
        """Gives the size of a batch on this device."""
        factor = gpu_batch_factor(self.foundation.device) if self.config.fill_gpu else 1
        return self.config.batch_tokens * factor

    def batches(self, sentences: Sequence[Sentence], share: int = 1) -> list[tuple[Tensor, Batch]]:
        """Groups sentences by length. Each batch comes with the rows of `sentences` that it holds.

        A batch gets 1 / `share` of the usual tokens, for work that needs more memory.
        """
        sizes = [len(sentence) for sentence in sentences]
        # A rank is one process of a distributed run. All ranks must cut the same batches.
        tokens = from_first_process(self.batch_tokens())
        if process_count() > 1:  # batches do not grow so far that a rank is left without one
            tokens_per_rank = sum(sizes) // process_count()
            tokens = max(self.config.batch_tokens, min(tokens, tokens_per_rank))
        lengths = torch.tensor(sizes, dtype=torch.long, device=self.foundation.device)
        groups = buckets(lengths, max(tokens // share, 1), 1)
        batches = []
        # Long sentences take longest, so they go first and the threads end together.
        for rows in reversed(groups):
            members = [sentences[row] for row in rows.tolist()]
            batches.append((rows, self.batch(members)))
        return batches

    def decode(
        self, batches: Sequence[tuple[Tensor, Batch]], k: int, again: bool = False
    ) -> Decoded:
        """Gives the k best candidates of each sentence, with features that carry gradients.

        `again` says that these batches will be decoded again, as in tuning. Each then keeps the
        work that no weight changes.
        """

        def search_batch(rows_and_batch: tuple[Tensor, Batch]) -> list[Decoded]:
            rows, batch = rows_and_batch

            def search_part(part: slice) -> Decoded:
                decoded = self._search(self.part_of(batch, part), k)
                # The search numbers the sentences within the part, and the caller over all batches.
                return replace(decoded, sentence=rows[part][decoded.sentence])

            # This tries the whole batch, and halves it for as long as the memory runs out.
            parts = in_halves(search_part, 0, len(batch))
            if not again:
                batch.forget()
            return parts

        device = self.foundation.device
        by_batch = spread_map(search_batch, batches, device, "Translating", self.is_thread_safe)
        decoded = Decoded.cat(list(chain.from_iterable(by_batch)))
        return decoded[decoded.sentence.argsort(stable=True)]

    def part_of(self, batch: Batch, rows: slice) -> Batch:
        """Gives some rows of a batch as a batch. If that cuts it, its cached work is freed."""
        if rows == slice(0, len(batch)):
            return batch
        batch.forget()
        return self.batch(batch.sentences[rows])

    def scored(self, batch: Batch, k: int) -> tuple[Decoded, Candidates]:
        """Searches for at least k candidates of each sentence, and gives them all their features.

        They stay in the search's order. The second result is the same candidates, in the form that
        the components take.
        """
        config = self.config
        any_rescores = any(component.rescores for component in self.components.values())
        if config.two_passes or any_rescores or self.is_second_search:
            k = max(k, config.candidates)  # the search's best may not be the best in the end
        forest = self.forest(batch)
        decoded = decode(forest, self.search_weights, self.state_scorers(), config.search, k)

        write_texts = partial(self.foundation.write, decoded, batch.sentences)
        candidates = Candidates(decoded.sentence, decoded.words, write_texts)
        late_features = self.candidate_features(batch, candidates)
        late_columns = [column.to(decoded.features) for column in late_features.values()]
        values = torch.column_stack([decoded.features, *late_columns])

        # Each feature moves to the column that its weight has in `weights`.
        columns = self.weights.columns([*self.search_weights.names, *late_features])
        features = values.new_zeros(len(decoded), len(self.weights.names))
        features = features.index_add(1, columns, values)
        return replace(decoded, features=features), candidates

    def _search(self, batch: Batch, k: int) -> Decoded:
        """Gives the k best candidates of each sentence, among those with the fewest faults."""
        decoded, candidates = self.scored(batch, k)
        if not self.is_checking or not self.doubts:
            return self.best(decoded, k)
        decoded = replace(decoded, faults=self.faults(batch, candidates))
        least_faulty = fewest_faults(decoded.faults, decoded.sentence, len(batch))
        kept = self.best(decoded[least_faulty], k)
        # The best-scoring candidate is returned too if it has a fault. By that, the caller knows
        # that its sentence needs a second search.
        top = self.best(decoded, 1)
        failed = top[where_true(top.faults.any(1))]
        return Decoded.cat([kept, failed])

    def best(self, decoded: Decoded, k: int) -> Decoded:
        """Keeps the k candidates of each sentence that `weights` score highest, best first."""
        # Rounding errors vary with the batch, so a hash of the words decides between near ties.
        decoded = decoded[hash_rows(decoded.outputs).argsort(stable=True)]
        scores = self.weights(decoded.features).round(decimals=3)
        return decoded[top_per_segment(scores, decoded.sentence, k)]
