"""Inputs beside their nearest examples, word by word."""

from dataclasses import dataclass

from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.edit import edit_alignment, plain_costs
from ebmt_torch.ops.ragged import Ragged, cells, positions, take, tally_of
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.retrieval.examples import AlignedExamples
from ebmt_torch.retrieval.index import Neighbours


@dataclass(frozen=True)
class Comparison:
    """P pairs of an input and an example, with the words that their edit alignment matches."""

    pairs: Neighbours
    examples: AlignedCorpus
    # [P, J + 2]: the input position of each example word that matches, or -2. The first and last
    # column of a sentence stand for its edges, which always match: at -1 and at the input's length.
    place: Tensor

    @staticmethod
    def of(inputs: Ragged, pairs: Neighbours, index: AlignedExamples) -> "Comparison":
        words = inputs[pairs.sentence]
        examples = index[pairs.example]
        costs = plain_costs(words, examples.source)
        lengths = examples.source.lengths
        partner = edit_alignment(costs, words.lengths, lengths)
        same = costs.gather(2, partner.clamp(min=0)[:, :, None])[:, :, 0] == 0
        own = positions(costs.shape[1], partner).expand_as(partner)
        width = costs.shape[2] + 2
        place = partner.new_full((len(pairs), width), -2).scatter_(1, (partner + 1) * same, own)
        place[:, 0] = -1  # also over the words without a match
        return Comparison(
            pairs, examples, place.scatter_(1, lengths[:, None] + 1, words.lengths[:, None])
        )

    def __getitem__(self, rows: Tensor) -> "Comparison":
        examples = self.examples[rows]
        return Comparison(
            self.pairs[rows],
            examples,
            take(self.place, rows)[:, : examples.source.width + 2].contiguous(),
        )

    def matched(self) -> Ragged:
        """Shaped like the examples' sources: whether the input has each word."""
        source = self.examples.source
        return source.with_values(cells(self.place, source.owner, source.rank + 1) >= 0)

    def target_links(self) -> tuple[Tensor, Tensor]:
        """For each word of the examples' targets: its links, and how many go to matched words."""
        i, j = self.examples.tokens
        links = tally_of(j, len(self.examples.target.values))
        return links, segment_sum(take(self.matched().values, i).long(), j, len(links))
