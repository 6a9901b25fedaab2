"""Inputs beside their nearest examples, word by word.

The cheapest edits from an input to an example's source pair some of their words. Where the two
words of a pair are equal, they *match*, and the example's translation of that word can be reused.

For the input "I really like coffee" and the example "I like tea":

    the example's source    (start)   I   like   tea   (end)
    `Comparison.place`        -1      0    2     -2      4

An *example* is a stored sentence pair with links between its words, and an `AlignedCorpus` holds
some of those. `Neighbours` lists which input (`sentence`) goes with which `example`. Sentences are
a `Ragged`: their words end to end, where `owner` gives each one's sentence and `rank` its position
there. Shapes: P pairs, of up to I input words and J words of the example's source.
"""

from dataclasses import dataclass

from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.edit import edit_alignment, plain_costs
from ebmt_torch.ops.ragged import Ragged, cells, count_each, positions, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.retrieval.examples import AlignedExamples
from ebmt_torch.retrieval.neighbours import Neighbours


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
        costs = plain_costs(words, examples.source)  # [P, I, J]
        example_lengths = examples.source.lengths
        partner = edit_alignment(costs, words.lengths, example_lengths)  # [P, I]; -1 for none
        partner_cost = costs.gather(2, partner.clamp(min=0)[:, :, None])[:, :, 0]
        is_same = partner_cost == 0

        # Each input word writes its position into its match's column, or else into column 0.
        input_position = positions(costs.shape[1], partner).expand_as(partner)
        column = (partner + 1) * is_same
        place = partner.new_full((len(pairs), costs.shape[2] + 2), -2)
        place.scatter_(1, column, input_position)
        place[:, 0] = -1  # the left edge
        place.scatter_(1, example_lengths[:, None] + 1, words.lengths[:, None])  # the right edge
        return Comparison(pairs, examples, place)

    def __getitem__(self, rows: Tensor) -> "Comparison":
        examples = self.examples[rows]
        width = examples.source.width + 2
        place = take(self.place, rows)[:, :width].contiguous()
        return Comparison(self.pairs[rows], examples, place)

    def matched(self) -> Ragged:
        """For each word of the examples' sources: whether it matches a word of the input."""
        source = self.examples.source
        input_position = cells(self.place, source.owner, source.rank + 1)
        return source.with_values(input_position >= 0)

    def target_links(self) -> tuple[Tensor, Tensor]:
        """For each word of the examples' targets: its links, and how many go to matched words."""
        source_token, target_token = self.examples.tokens  # the two ends of each link
        links = count_each(target_token, len(self.examples.target.values))
        is_to_match = take(self.matched().values, source_token)
        return links, segment_sum(is_to_match.long(), target_token, len(links))
