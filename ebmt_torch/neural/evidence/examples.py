"""Fetching examples for a network. Prompts, inputs, votes and augmentation all get theirs here."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.models.pretrained.subwords import overlaps
from ebmt_torch.neural.backbone.messages import Pair
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.retrieval.index import Neighbours, SubstitutionCosts
from ebmt_torch.text.language import Language

LEAST_MATCH = 0.5  # for an encoder, as a farther example costs time and teaches it to ignore them
_SPARE = 8  # further examples to retrieve, as some are left out


@dataclass(frozen=True)
class ExampleSearch:
    """Which examples an input gets."""

    count: int
    method: str = "edit"
    threshold: float = 0.0
    are_distinct: bool = True  # whether each must have another translation
    costs: SubstitutionCosts | None = None  # for the method `collocations`


@dataclass(frozen=True)
class Examples:
    """The P examples of a batch of inputs: by input, and then best first."""

    foundation: Foundation
    inputs: Ragged
    pairs: Neighbours
    sources: list[str]  # [P]
    targets: list[str]  # [P]

    def __len__(self) -> int:
        return len(self.pairs)

    def of_each_input(self) -> list[range]:
        """Their places among the P."""
        ends = torch.bincount(self.pairs.sentence, minlength=len(self.inputs)).cumsum(0).tolist()
        return list(map(range, [0, *ends], ends))

    def stale_words(self) -> list[list[int]]:
        """For each word of each translation: whether it translates a word that the input lacks."""
        if not len(self):
            return []
        comparison = Comparison.of(self.inputs, self.pairs, self.foundation.examples)
        links, to_matches = comparison.target_links()
        return comparison.examples.target.with_values(to_matches < links).tolist()


def stale_subwords(
    pieces: Sequence[str], words: Sequence[str], is_stale: Sequence[int]
) -> list[bool]:
    """For each of the pieces that spell these words: whether it is part of a stale one."""
    stale = {piece for piece, word in overlaps(pieces, words) if any(is_stale[word : word + 1])}
    return [piece in stale for piece in range(len(pieces))]


def stored_texts(foundation: Foundation, pairs: Neighbours) -> tuple[list[str], list[str]]:
    memory = foundation.memory
    rows = memory.rows_of(pairs.example)
    return memory.sources.texts(rows), memory.targets.texts(rows)


def _bare(text: str, language: Language) -> str:
    return "".join(language.clean(text).casefold().split())


class OwnPairs:
    """The pairs that a network is to learn from.

    The one rule: none is shown an example with its own source or its own target, in any case or
    spacing. The network would only learn to copy.
    """

    def __init__(self, foundation: Foundation, pairs: Sequence[Pair]) -> None:
        self._languages = foundation.source_language, foundation.target_language
        self._pairs = [tuple(map(_bare, pair, self._languages)) for pair in pairs]

    def hides(self, row: int, source: str, target: str) -> bool:
        own_source, own_target = self._pairs[row]
        source_language, target_language = self._languages
        if _bare(source, source_language) == own_source:
            return True
        return _bare(target, target_language) == own_target


@torch.no_grad()
def fetch_examples(
    foundation: Foundation, inputs: Ragged, search: ExampleSearch, own: OwnPairs | None = None
) -> Examples:
    """`inputs` are in the source's word ids. In training, `own` has the pair of each."""
    spare = _SPARE if search.are_distinct or own is not None else 0
    pairs = foundation.examples.find(
        inputs,
        search.count + spare,
        search.method,
        search.threshold,
        exact=search.threshold > 0,  # a threshold makes an exact search of a large memory quick
        costs=search.costs,
        is_training=own is not None,
    )
    sources, targets = stored_texts(foundation, pairs)
    kept: list[int] = []
    shown: list[list[str]] = [[] for _ in range(len(inputs))]
    for at, row in enumerate(pairs.sentence.tolist()):
        if len(shown[row]) == search.count:
            continue
        target = foundation.target_language.clean(targets[at])
        is_repeat = search.are_distinct and target in shown[row]
        if not is_repeat and not (own and own.hides(row, sources[at], target)):
            shown[row].append(target)
            kept.append(at)
    pairs = pairs[pairs.example.new_tensor(kept)]
    return Examples(
        foundation, inputs, pairs, [sources[x] for x in kept], [targets[x] for x in kept]
    )
