"""The one decoder: from a forest and weights to k-best lists with their features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.search.forest import Forest, Labels
from ebmt_torch.search.intersect import Intersection, SearchConfig, intersect
from ebmt_torch.search.kbest import kbest
from ebmt_torch.search.scorer import StateScorer
from ebmt_torch.text.vocabulary import BOS, EOS, NONTERMINAL

LENGTH = "words"


@dataclass(frozen=True)
class Decoded:
    """The candidate translations of a batch."""

    sentence: Tensor  # [C]
    outputs: Ragged  # [C] rows of tokens, without <s> and </s>
    features: Tensor  # [C, F], in the order of the log-linear model
    examples: Ragged  # [C] rows: the examples that the derivation took rules from
    faults: Tensor  # [C, kinds]: the counts of the components' checks, if any were run

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Decoded":
        sentence = take(self.sentence, rows)
        features = take(self.features, rows)
        return Decoded(
            sentence, self.outputs[rows], features, self.examples[rows], take(self.faults, rows)
        )

    @property
    def words(self) -> Ragged:
        """The outputs as the models see them: a copy as its kind, or as <unk>."""
        return self.outputs.with_values(unpack(self.outputs.values)[1])

    @staticmethod
    def cat(parts: Sequence["Decoded"]) -> "Decoded":
        return Decoded(
            torch.cat([part.sentence for part in parts]),
            Ragged.cat([part.outputs for part in parts]),
            torch.cat([part.features for part in parts]),
            Ragged.cat([part.examples for part in parts]),
            torch.cat([part.faults for part in parts]),
        )


def is_word(tokens: Tensor) -> Tensor:
    return (tokens != NONTERMINAL) & (tokens != BOS) & (tokens != EOS)


def with_length(labels: Labels) -> Labels:
    words = labels.outputs.filter(is_word(labels.outputs.values))
    return labels.with_features(**{LENGTH: words.lengths})


def search_forest(
    forest: Forest, weights: LogLinear, lms: Mapping[str, StateScorer], config: SearchConfig
) -> tuple[Labels, Intersection]:
    """The forest's labels with their lengths, and the part of it that cube pruning keeps."""
    labels = with_length(forest.labels)
    with torch.no_grad():
        scores = weights(labels.features, labels.names)
        lm_weights = weights.weight[weights.columns(list(lms))]
        return labels, intersect(forest, scores, list(lms.values()), lm_weights, config)


def decode(
    forest: Forest, weights: LogLinear, lms: Mapping[str, StateScorer], config: SearchConfig, k: int
) -> Decoded:
    """Up to k distinct outputs a sentence, best first. `lms` are keyed by feature name.

    The search is not differentiable, but the features it returns are, in those of the forest.
    """
    labels, found = search_forest(forest, weights, lms, config)
    label = found.label
    best = kbest(
        found.graph, found.scores, label, forest.labels.segments, k, not config.exact_kbest
    )
    used = torch.cat(
        [take(labels.features, take(label, best.edge)), take(found.lm_scores, best.edge)], 1
    )
    columns = weights.columns([*labels.names, *lms])
    features = used.new_zeros(len(best.sentence), len(weights.names))
    features = features.index_add(1, columns, segment_sum(used, best.user, len(best.sentence)))
    example = take(labels.examples, take(label, best.edge))
    user, example = unpack(pack(best.user, example)[example >= 0].unique())
    examples = Ragged.from_owners(example, user, len(best.sentence))
    words = best.outputs.filter(is_word(best.outputs.values))
    return Decoded(best.sentence, words, features, examples, user.new_zeros(len(features), 0))
