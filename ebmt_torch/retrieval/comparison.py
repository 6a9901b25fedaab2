"""Inputs beside their nearest examples, word by word."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.edit import edit_alignment
from ebmt_torch.ops.ragged import Ragged, positions
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.retrieval.index import ExampleIndex, Neighbours, plain_costs


@dataclass(frozen=True)
class Comparison:
    pairs: Neighbours
    examples: AlignedCorpus
    # [P, J + 2]: the input position of each example word that matches, or -2. The first and last
    # column of a sentence stand for its edges, which always match: at -1 and at the input's length.
    place: Tensor

    @staticmethod
    def of(inputs: Ragged, pairs: Neighbours, index: ExampleIndex) -> "Comparison":
        words, examples = inputs[pairs.sentence], index[pairs.example]
        costs, lengths = plain_costs(words, examples.source), examples.source.lengths
        partner = edit_alignment(costs, words.lengths, lengths)
        same = costs.gather(2, partner.clamp(min=0)[:, :, None])[:, :, 0] == 0
        pair, i = ((partner >= 0) & same).nonzero().T
        place = partner.new_full((len(pairs), costs.shape[2] + 2), -2)
        place[pair, partner[pair, i] + 1] = i
        place[:, 0] = -1
        place[positions(len(pairs), place), lengths + 1] = words.lengths
        return Comparison(pairs, examples, place)

    def matched(self) -> Ragged:
        """Shaped like the examples' sources: whether the input has each word."""
        source = self.examples.source
        return source.with_values(self.place[source.owner, source.rank + 1] >= 0)

    def target_links(self) -> tuple[Tensor, Tensor]:
        """For each word of the examples' targets: its links, and how many go to matched words."""
        i, j = self.examples.tokens
        links = torch.bincount(j, minlength=len(self.examples.target.values))
        return links, segment_sum(self.matched().values[i].long(), j, len(links))
