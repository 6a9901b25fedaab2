"""Chinese sentences with their syntax by character: what the teacher and the student learn."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ebmt_torch.components.clauses.character_tags import OUTSIDE, clause_tags, folded
from ebmt_torch.components.clauses.labels import character_offsets, spans_of_tree
from ebmt_torch.components.clauses.marks import relativiser
from ebmt_torch.io.formats.columns import Word
from ebmt_torch.models.tagging.crf import IGNORE
from ebmt_torch.ops.ragged import Ragged, length_mask
from ebmt_torch.text.normalize import convert_script, normalize

_ARC_WIDTH = 128  # of the vectors by which a character chooses its head


@dataclass
class Analysis:
    """A sentence, and four numbers for each of its characters."""

    text: str
    clause: list[int]  # its tag, as in `character_tags`
    part_of_speech: list[int]  # its word's, and whether the word starts here
    relation: list[int]  # of its word to that word's head
    head: list[int]  # the last character of that head; a root points at its own


def plain(text: str) -> str:
    simplified = convert_script(normalize(text), "simplified")
    return folded(simplified.replace(" ", ""))


class Treebank:
    """The analyses of some dependency trees, and the numbers that their labels were given."""

    def __init__(self, trees: Sequence[Sequence[Word]]) -> None:
        self.parts_of_speech: dict[tuple[str, bool], int] = {}
        self.relations: dict[str, int] = {}
        self.analyses = [self._analyse(tree) for tree in trees]

    def _analyse(self, tree: Sequence[Word]) -> Analysis:
        forms = [plain(word.form) for word in tree]
        offsets = character_offsets(forms)
        text = "".join(forms)
        analysis = Analysis(text, [OUTSIDE] * len(text), [], [], [])
        for place, word in enumerate(tree):
            head = word.head if word.head >= 0 else place
            relation = self.relations.setdefault(word.relation, len(self.relations))
            for within_word in range(len(forms[place])):
                label = (word.xpos, within_word == 0)
                number = self.parts_of_speech.setdefault(label, len(self.parts_of_speech))
                analysis.part_of_speech.append(number)
                analysis.relation.append(relation)
                analysis.head.append(offsets[head + 1] - 1)
        tokens = [(form, word.xpos) for form, word in zip(forms, tree, strict=True)]
        for start, end in spans_of_tree(tree):
            de = relativiser(tokens, (start, end))
            if de is not None:
                tags = clause_tags(offsets[start], offsets[de], offsets[end])
                analysis.clause[offsets[start] : offsets[end]] = tags
        return analysis


def padded(rows: Sequence[list[int]], like: Tensor) -> Tensor:
    return Ragged.from_lists(rows, like.device).padded(IGNORE)


class SyntaxHeads(nn.Module):
    """Tags and parses from a network's states. It is a side task, and is not shipped.

    A treebank has a clause in one sentence of four, but a head and a tag for every word.
    """

    def __init__(self, width: int, treebank: Treebank) -> None:
        super().__init__()
        self.part_of_speech = nn.Linear(width, len(treebank.parts_of_speech))
        self.relation = nn.Linear(width, len(treebank.relations))
        self.as_dependent = _perceptron(width)
        self.as_head = _perceptron(width)

    def forward(self, states: Tensor, lengths: Tensor) -> dict[str, Tensor]:
        """From states [B, T, width], the logits [B, T, labels] of each field of `Analysis`."""
        arcs = self.as_dependent(states) @ self.as_head(states).transpose(1, 2)  # [B, T, T]
        is_padding = ~length_mask(lengths, states.shape[1])
        arcs = (arcs / _ARC_WIDTH**0.5).masked_fill(is_padding[:, None, :], -torch.inf)
        return {
            "part_of_speech": self.part_of_speech(states),
            "relation": self.relation(states),
            "head": arcs,
        }

    def loss(self, states: Tensor, analyses: Sequence[Analysis]) -> Tensor:
        """The sum over all characters and all three fields."""
        lengths = torch.tensor([len(analysis.text) for analysis in analyses], device=states.device)
        total = states.new_zeros(())
        for field, logits in self.forward(states, lengths).items():
            labels = padded([getattr(analysis, field) for analysis in analyses], states)
            total = total + cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="sum")
        return total


def _perceptron(width: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(width, 2 * _ARC_WIDTH), nn.GELU(), nn.Linear(2 * _ARC_WIDTH, _ARC_WIDTH)
    )
