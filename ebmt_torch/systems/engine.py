"""Running a list of components on sentences: options, a graph, the search, then rescoring."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, compress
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
from ebmt_torch.ops.growth import filling, growth
from ebmt_torch.ops.hashing import hash_rows
from ebmt_torch.ops.parallel import from_first_rank, rank_count, spread_map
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
    """The features that a component gave, once each is known to be in its dict `listing`."""
    if not isinstance(features, Mapping):
        raise EbmtError(f"the scores of {component.name!r} must be a dict, by feature name")
    if unknown := [name for name in features if name not in getattr(component, listing)]:
        raise EbmtError(
            f"the feature {unknown[0]!r} has no weight here; {component.name!r} must list it in "
            f"`{listing}`"
        )
    return features.items()


def fewest_faults(faults: Tensor, sentence: Tensor, sentences: int) -> Tensor:
    """The candidates that no other of their sentence beats by having fewer faults."""
    merit = -faults.sum(1).float()
    return where_true(merit == take(segment_max(merit, sentence, sentences), sentence))


@dataclass(frozen=True)
class Engine:
    """Runs a translator's components on batches. It holds nothing that is learned."""

    config: TranslatorConfig
    foundation: Foundation
    components: Mapping[str, Component]
    weights: LogLinear
    search_weights: LogLinear
    final_weights: LogLinear | None
    is_checking: bool = False  # whether the components' checks rule candidates out; not in tuning
    is_second_search: bool = False  # for the sentences whose best candidate failed a check
    lacked_terms: bool = False  # for those whose final pass left out a term of the glossary

    def having(self, kind: Callable[..., Kind]) -> list[Kind]:
        """The components with this role or class."""
        return of_kind(kind, self.components.values())

    def find(self, kind: Callable[..., Kind]) -> Kind | None:
        return next(iter(self.having(kind)), None)

    @property
    def is_inference_safe(self) -> bool:
        return all(component.inference_safe for component in self.components.values())

    @property
    def is_thread_safe(self) -> bool:
        return all(component.thread_safe for component in self.components.values())

    def segment(self, lines: Sequence[str]) -> list[list[Sentence]]:
        """Tokenise lines, cutting into sentences those longer than nearly all of the corpus."""
        foundation = self.foundation
        limits = _LONGEST_SEGMENT, max(foundation.examples.usual_length, _SHORTEST_PARAGRAPH)
        segments = [foundation.source_language.tokenize(line).split(*limits) for line in lines]
        for proposer in self.having(ProposesCandidates) if self.final_weights else ():
            split = partial(proposer.parts_of, foundation=foundation)
            segments = [list(chain.from_iterable(map(split, line))) for line in segments]
        for reader in self.having(ReadsInput):
            segments = [[reader.read(each, foundation) for each in line] for line in segments]
        return segments

    def batch(self, sentences: Sequence[Sentence]) -> Batch:
        return Batch(
            sentences,
            self.foundation,
            self.search_weights,
            self.is_second_search,
            self.lacked_terms,
        )

    def forest(self, batch: Batch) -> Forest:
        """All the translations of a batch, with every feature that belongs to one hyperedge."""
        options = batch.phrases([])
        for component in self.components.values():
            options = component.options(batch, options)
            if not isinstance(options, Options):
                raise EbmtError(f"`options` of {component.name!r} must return the options")
        for checker in self.having(ChecksCandidates) if self.is_second_search else ():
            options = checker.constrain(batch, options)
        options = with_terms(options, batch)
        forest = reduce(Forest.__or__, (x.graph(batch, options) for x in self.having(BuildsGraph)))
        for scorer in self.having(ScoresRules):
            forest = scorer.adapt_rules(batch, forest)
        return forest.with_word_features(partial(self.word_features, batch))

    def word_features(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        features: dict[str, Any] = {}
        for each in self.components.values():
            features.update(
                declared_features(each, "weights", each.score_words(batch, sentence, word))
            )
        return feature_columns(features, word, "words")

    def candidate_features(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        features: dict[str, Any] = {}
        for each in self.components.values():
            features.update(
                declared_features(
                    each, "candidate_weights", each.score_candidates(batch, candidates)
                )
            )
        return feature_columns(features, candidates.sentence, "candidates")

    def text_features(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        """All those that need no derivation, and so suit anyone's translations."""
        sentence = candidates.sentence
        words = candidates.ids
        foundation = self.foundation
        texts = words.wrap(BOS, EOS)
        features = {name: x.score(texts)[0] for name, x in self.state_scorers().items()}
        features |= self.candidate_features(batch, candidates)
        features |= word_sums(words, sentence, partial(self.word_features, batch))
        if "aligner_target" not in features:
            columns = foundation.aligner(*foundation.stems(batch.ids[sentence], words)).T
            features["aligner_target"], features["aligner_source"] = columns
        return features

    @property
    def doubts(self) -> list[str]:
        return [doubt for checker in self.having(ChecksCandidates) for doubt in checker.doubts]

    def may_reuse(self, source: str, stored: str) -> bool:
        """Whether the glossary and every check let a stored translation stand."""
        language = self.foundation.target_language
        is_allowed = all(x.allows_stored(stored, language) for x in self.having(ChecksCandidates))
        return is_allowed and self.foundation.glossary.is_obeyed(source, stored)

    def faults(self, batch: Batch, candidates: Candidates) -> Tensor:
        """[C, doubts]."""
        counts = candidates.sentence.new_zeros(len(candidates), len(self.doubts))
        for checker in self.having(ChecksCandidates):
            for doubt, column in checker.check(batch, candidates).items():
                counts[:, self.doubts.index(doubt)] = column
        return counts

    def named(self, faults: Sequence[int]) -> tuple[str, ...]:
        """The doubts of a row of `faults`."""
        return tuple(compress(self.doubts, faults))

    def state_scorers(self) -> dict[str, StateScorer]:
        scorers = (each.state_scorers() for each in self.having(ScoresInSearch))
        return {name: scorer for each in scorers for name, scorer in each.items()}

    def filling(self) -> AbstractContextManager[None]:
        return filling(self.foundation.device, self.config.fill_gpu)

    def batch_tokens(self) -> int:
        factor = growth(self.foundation.device) if self.config.fill_gpu else 1
        return self.config.batch_tokens * factor

    def batches(self, sentences: Sequence[Sentence], share: int = 1) -> list[tuple[Tensor, Batch]]:
        """Each with the rows that it holds. A batch keeps the work that no weight changes.

        Work that takes more room than our search asks for one `share`-th of the usual tokens.
        """
        sizes = list(map(len, sentences))
        tokens = from_first_rank(self.batch_tokens())
        if rank_count() > 1:  # batches do not grow so far that a rank is left without one
            tokens = max(self.config.batch_tokens, min(tokens, sum(sizes) // rank_count()))
        lengths = torch.tensor(sizes, dtype=torch.long, device=self.foundation.device)
        # Long sentences take longest, so they go first and the threads end together.
        groups = buckets(lengths, max(tokens // share, 1), 1)[::-1]
        return [(rows, self.batch([sentences[row] for row in rows.tolist()])) for rows in groups]

    def decode(
        self, batches: Sequence[tuple[Tensor, Batch]], k: int, again: bool = False
    ) -> Decoded:
        """The k best candidates of each sentence, with features that carry gradients."""

        def search(part: tuple[Tensor, Batch]) -> list[Decoded]:
            rows, batch = part

            def of_rows(own: slice) -> Decoded:
                found = self._search(self.part_of(batch, own), k)
                return replace(found, sentence=rows[own][found.sentence])

            found = in_halves(of_rows, 0, len(batch))
            if not again:
                batch.forget()
            return found

        device = self.foundation.device
        parts = spread_map(search, batches, device, "Translating", self.is_thread_safe)
        found = Decoded.cat(list(chain.from_iterable(parts)))
        return found[found.sentence.argsort(stable=True)]

    def part_of(self, batch: Batch, rows: slice) -> Batch:
        """For `in_halves`. Once a batch is cut, what it has kept is let go."""
        if rows == slice(0, len(batch)):
            return batch
        batch.forget()
        return self.batch(batch.sentences[rows])

    def scored(self, batch: Batch, k: int) -> tuple[Decoded, Candidates]:
        """At least k candidates of each sentence with all their features, in the search's order."""
        config = self.config
        weights = self.weights
        rescores = config.two_passes or any(x.rescores for x in self.components.values())
        wanted = max(k, config.candidates) if rescores or self.is_second_search else k
        forest = self.forest(batch)
        scorers = self.state_scorers()
        found = decode(forest, self.search_weights, scorers, config.search, wanted)

        write = partial(self.foundation.write, found, batch.sentences)
        candidates = Candidates(found.sentence, found.words, write)
        late = self.candidate_features(batch, candidates)
        values = torch.column_stack(
            [found.features, *(x.to(found.features) for x in late.values())]
        )
        columns = weights.columns([*self.search_weights.names, *late])
        features = values.new_zeros(len(found), len(weights.names)).index_add(1, columns, values)
        return replace(found, features=features), candidates

    def _search(self, batch: Batch, k: int) -> Decoded:
        found, candidates = self.scored(batch, k)
        if not (self.is_checking and self.doubts):
            return self.best(found, k)
        found = replace(found, faults=self.faults(batch, candidates))
        kept = self.best(found[fewest_faults(found.faults, found.sentence, len(batch))], k)
        # A best candidate that failed stays for now, as the sign that a second search is due.
        first = self.best(found, 1)
        return Decoded.cat([kept, first[where_true(first.faults.any(1))]])

    def best(self, found: Decoded, k: int) -> Decoded:
        # Rounding errors vary with the batch, so near ties go by the words and not by the score.
        found = found[hash_rows(found.outputs).argsort(stable=True)]
        scores = self.weights(found.features).round(decimals=3)
        return found[top_per_segment(scores, found.sentence, k)]
