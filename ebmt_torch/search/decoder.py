"""The one decoder: from a forest and weights to lists of the k best translations.

A forest holds all the translations of a batch as edges with features. The decoder first adds the
language models to it by cube pruning (`intersect`), and then reads off the best derivations
(`kbest`). A derivation is the set of edges that make one translation, and its features are the sums
of theirs.

An edge's *label* holds the target tokens that it writes, and its feature values. A token may be a
*copy* of an input word, such as a number, and then also holds that word's position. An *example* is
a stored training pair. Shapes: C candidates and F features. A `Ragged` holds rows of unequal
length, and `take(a, i)` is `a[i]`.
"""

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

LENGTH = "words"  # the name of the feature that counts the words of a translation


@dataclass(frozen=True)
class Decoded:
    """The candidate translations of a batch."""

    sentence: Tensor  # [C]: the input that each translates
    outputs: Ragged  # [C] rows of tokens, without <s> and </s>
    features: Tensor  # [C, F], in the order of the log-linear model
    examples: Ragged  # [C] rows: the examples that the derivation took rules from
    faults: (
        Tensor  # [C, kinds of fault]: how many of each the later checks found; [C, 0] until then
    )

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Decoded":
        return Decoded(
            take(self.sentence, rows),
            self.outputs[rows],
            take(self.features, rows),
            self.examples[rows],
            take(self.faults, rows),
        )

    @property
    def words(self) -> Ragged:
        """The outputs as word ids. A copy becomes <number>, <url> or the like, or else <unk>."""
        _, words = unpack(self.outputs.values)  # without the source position that a copy has
        return self.outputs.with_values(words)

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
    """True for the tokens that are neither the placeholder of a gap, nor <s> or </s>."""
    return (tokens != NONTERMINAL) & (tokens != BOS) & (tokens != EOS)


def with_length(labels: Labels) -> Labels:
    """Add the feature that counts each label's words."""
    words = labels.outputs.filter(is_word(labels.outputs.values))
    return labels.with_features(**{LENGTH: words.lengths})


def search_forest(
    forest: Forest, weights: LogLinear, lms: Mapping[str, StateScorer], config: SearchConfig
) -> tuple[Labels, Intersection]:
    """Give the forest's labels with their lengths, and the part of it that cube pruning keeps."""
    labels = with_length(forest.labels)
    with torch.no_grad():
        scores = weights(labels.features, labels.names)
        lm_weights = weights.weight[weights.columns(list(lms))]
        return labels, intersect(forest, scores, list(lms.values()), lm_weights, config)


def decode(
    forest: Forest, weights: LogLinear, lms: Mapping[str, StateScorer], config: SearchConfig, k: int
) -> Decoded:
    """Find up to k distinct outputs for each sentence, best first.

    `lms` are the language models, by the names of their features. The search is not
    differentiable, but the features that it returns are, in those of the forest.
    """
    labels, searched = search_forest(forest, weights, lms, config)
    best = kbest(
        searched.graph,
        searched.scores,
        searched.label,
        forest.labels.segments,
        k,
        prune=not config.exact_kbest,
    )
    count = len(best.sentence)
    label = take(searched.label, best.edge)  # [U]: one for each use of an edge by a derivation

    of_uses = torch.cat([take(labels.features, label), take(searched.lm_scores, best.edge)], 1)
    sums = segment_sum(of_uses, best.derivation, count)  # [count, features and LMs]
    columns = weights.columns([*labels.names, *lms])  # their places in the log-linear model
    features = of_uses.new_zeros(count, len(weights.names)).index_add(1, columns, sums)

    example = take(labels.examples, label)  # -1 for a label that was not cut from an example
    distinct_pairs = pack(best.derivation, example)[example >= 0].unique()
    derivation, example = unpack(distinct_pairs)
    examples = Ragged.from_owners(example, derivation, count)

    words = best.outputs.filter(is_word(best.outputs.values))
    no_faults = derivation.new_zeros(count, 0)
    return Decoded(best.sentence, words, features, examples, no_faults)
