"""Fetching examples for a network. Prompts, inputs, votes and augmentation all get theirs here.

An *example* is a stored pair whose source is like the input. A word of its translation is *stale*
if it translates a word that the input lacks, and so should not be copied. For the input "I like
coffee" and the example "I like tea / J'aime le thé", the word "thé" is stale, as the word alignment
links it to "tea". By the default method, their *match* is 2/3: 1 minus the edit distance in words
over the longer length.

The `Foundation` has the stored pairs twice: as text in `memory`, and as a searchable index of
aligned word ids in `examples`. The inputs are a `Ragged`, which has a row of word ids for each. A
search gives `Neighbours`: three vectors with the number of an input (`sentence`), the number of an
`example`, and their `similarity`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.models.pretrained.subwords import overlaps
from ebmt_torch.neural.backbone.messages import Pair
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.retrieval.index import SubstitutionCosts
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.text.language import Language

# An encoder is shown no example with a lower match, which would teach it to ignore examples.
LEAST_MATCH = 0.5
_SPARE = 8  # further examples to retrieve, as some are left out


@dataclass(frozen=True)
class ExampleSearch:
    """Which examples an input gets."""

    count: int  # the most that it gets
    method: str = "edit"
    threshold: float = 0.0  # an example with a lower match is left out
    are_distinct: bool = True  # whether examples with the same translation count only once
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
        """For each input, the places of its examples among the P."""
        counts = torch.bincount(self.pairs.sentence, minlength=len(self.inputs))
        ends = counts.cumsum(0).tolist()
        return [range(start, end) for start, end in pairwise([0, *ends])]

    def stale_words(self) -> list[list[int]]:
        """For each word of each translation: whether it translates a word that the input lacks."""
        if not len(self):
            return []
        comparison = Comparison.of(self.inputs, self.pairs, self.foundation.examples)
        links, links_to_matches = comparison.target_links()
        is_stale = links_to_matches < links
        return comparison.examples.target.with_values(is_stale).tolist()


def stale_subwords(
    pieces: Sequence[str], words: Sequence[str], is_stale: Sequence[int]
) -> list[bool]:
    """For each of the pieces that spell these words: whether it is part of a stale one."""
    result = [False] * len(pieces)
    for piece, word in overlaps(pieces, words):
        if word < len(is_stale) and is_stale[word]:
            result[piece] = True
    return result


def stored_texts(foundation: Foundation, pairs: Neighbours) -> tuple[list[str], list[str]]:
    """The source and the target of each of these examples, as they were written."""
    memory = foundation.memory
    rows = memory.rows_of(pairs.example)
    return memory.sources.texts(rows), memory.targets.texts(rows)


def _bare(text: str, language: Language) -> str:
    """The text without case or spaces."""
    return "".join(language.clean(text).casefold().split())


class OwnPairs:
    """The pairs that a network is to learn from.

    The one rule: none is shown an example with its own source or its own target, in any case or
    spacing. The network would only learn to copy.
    """

    def __init__(self, foundation: Foundation, pairs: Sequence[Pair]) -> None:
        self._source_language = foundation.source_language
        self._target_language = foundation.target_language
        self._sources = [_bare(source, self._source_language) for source, _ in pairs]
        self._targets = [_bare(target, self._target_language) for _, target in pairs]

    def hides(self, row: int, source: str, target: str) -> bool:
        """Whether the example with this source and target must be kept from the pair in `row`."""
        if _bare(source, self._source_language) == self._sources[row]:
            return True
        return _bare(target, self._target_language) == self._targets[row]


@torch.no_grad()
def fetch_examples(
    foundation: Foundation, inputs: Ragged, search: ExampleSearch, own_pairs: OwnPairs | None = None
) -> Examples:
    """The examples of `inputs`, which are in word ids. In training, give the pair of each input."""
    is_training = own_pairs is not None
    spare = _SPARE if search.are_distinct or is_training else 0
    pairs = foundation.examples.find(
        inputs,
        search.count + spare,
        search.method,
        search.threshold,
        exact=search.threshold > 0,  # a threshold makes an exact search of a large memory quick
        costs=search.costs,
        is_training=is_training,
    )
    sources, targets = stored_texts(foundation, pairs)
    kept: list[int] = []
    shown: list[list[str]] = [[] for _ in range(len(inputs))]  # the targets kept for each input
    for place, row in enumerate(pairs.sentence.tolist()):
        if len(shown[row]) == search.count:
            continue
        target = foundation.target_language.clean(targets[place])
        if search.are_distinct and target in shown[row]:
            continue
        if own_pairs is not None and own_pairs.hides(row, sources[place], target):
            continue
        shown[row].append(target)
        kept.append(place)
    return Examples(
        foundation,
        inputs,
        pairs=pairs[pairs.example.new_tensor(kept)],
        sources=[sources[place] for place in kept],
        targets=[targets[place] for place in kept],
    )
