"""Training the small tagger that ships, on the treebank and on all that the teacher labelled."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.components.clauses.characters import STATE_WIDTH, CharacterTagger, Keys
from ebmt_torch.ops.optimize import descend, shuffled_batches
from recipes.clause_analyses import Analysis, SyntaxHeads, Treebank, padded

_CHARACTERS_PER_STEP = 1500
_RATE = 8e-3
_NOISE = 0.25
_CLAUSE_WEIGHT = 5.0  # of the clauses' loss, beside that of the syntax
_LEAST_COUNT = 3  # a rarer character or word has no vector of its own
_MOST_WORDS = 20_000


def _commonest(keys: Tensor, most: int) -> Tensor:
    distinct, counts = keys.unique(return_counts=True)
    order = counts.argsort(descending=True, stable=True)[:most]
    commonest: Tensor = distinct[order[counts[order] >= _LEAST_COUNT]]
    return commonest


def fit_student(analyses: Sequence[Analysis], treebank: Treebank, epochs: int) -> CharacterTagger:
    student = CharacterTagger()
    syntax = SyntaxHeads(STATE_WIDTH, treebank)
    keys = Keys.of([analysis.text for analysis in analyses], torch.device("cpu"))
    student.characters.allocate(_commonest(keys.character.values, _MOST_WORDS))
    student.words.allocate(_commonest(keys.word.values, _MOST_WORDS))
    student.roles.allocate(_commonest(keys.role.values, _MOST_WORDS))

    def loss(rows: list[int]) -> Tensor:
        batch = [analyses[row] for row in rows]
        states = student.states(keys[torch.tensor(rows)], _NOISE)
        emissions = student.emissions(states, [analysis.text for analysis in batch])
        tags = padded([analysis.clause for analysis in batch], states)
        clause_loss = student.crf.forward(emissions, tags, reduction="sum")
        return (_CLAUSE_WEIGHT * clause_loss + syntax.loss(states, batch)) / _CHARACTERS_PER_STEP

    steps = shuffled_batches(keys.character.lengths, _CHARACTERS_PER_STEP, epochs)
    parameters = [*student.parameters(), *syntax.parameters()]
    descend([(parameters, _RATE)], steps, loss, "Training the student")
    return student
