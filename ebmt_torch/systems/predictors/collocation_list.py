"""A whole text's collocations, as the rows of a table."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.errors import require_at_least
from ebmt_torch.models.collocations.windows import WINDOW, Meetings, association, meetings_of
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, count_values, where_true
from ebmt_torch.ops.segments import segment_sum, top_per_segment
from ebmt_torch.systems.predictors.collocations import CollocationFinder
from ebmt_torch.text.vocabulary import SPECIALS

logger = logging.getLogger(__name__)

_USES_OF_A_COMMON_WORD = 100  # at least; so that a short text keeps its subject's words
_SAMPLE_WORDS = 10  # the length that a sample line should be near


@dataclass(frozen=True)
class Text:
    """The lines that a model has learned from. A long one has several sentences."""

    lines: Sequence[str]
    sentences: Ragged
    line_of_sentence: Sequence[int]


def _usual_distances(meetings: Meetings, width: int) -> Tensor:
    """For each pair, its commonest distance; of those that tie, the shortest."""
    keys, counts = pack(meetings.pair, meetings.distance + width).unique(return_counts=True)
    pair, shifted = unpack(keys)
    distance = shifted - width
    merit = counts.double() - distance.abs() / width
    return distance[top_per_segment(merit, pair, 1)]


def _samples(meetings: Meetings, distances: Tensor, lengths: Tensor) -> Tensor:
    """For each pair, a sentence that has it at its usual distance."""
    usual = where_true(meetings.distance == distances[meetings.pair])
    usual = usual[meetings.pair[usual].argsort(stable=True)]
    sentence = meetings.sentence[usual]
    merit = -(lengths[sentence] - _SAMPLE_WORDS).abs().float()
    return sentence[top_per_segment(merit, meetings.pair[usual], 1)]


@torch.no_grad()
def list_collocations(
    model: CollocationFinder, text: Text, top: int, rare_penalty: float | None, skip: int
) -> list[dict[str, Any]]:
    """The `skip` commonest words are in no pair, as they mostly serve the grammar."""
    require_at_least(0, skip=skip)
    language = model.source_language
    spellings = language.vocabulary.words
    sentences = language.without_punctuation(text.sentences.long())
    uses = count_values(sentences.values, len(spellings))
    commonest = uses.argsort(descending=True, stable=True)[:skip]
    skipped = commonest[uses[commonest] >= _USES_OF_A_COMMON_WORD].tolist()
    if skipped:
        common = " ".join(spellings[word] for word in skipped)
        logger.info("Left out as common (skip=%d): %s", skip, common)
    literals = range(len(SPECIALS))  # such as <number>
    best = model.source_collocations.best_pairs(top, rare_penalty, without=[*literals, *skipped])
    if not len(best.words):
        return []

    meetings = meetings_of(best.words, sentences)
    distances = _usual_distances(meetings, sentences.width)
    line = best.words.new_tensor(text.line_of_sentence)
    line_lengths = segment_sum(sentences.lengths, line, len(text.lines))
    samples = line[_samples(meetings, distances, line_lengths[line])]
    together = count_values(meetings.pair[meetings.distance.abs() <= WINDOW], len(best.words))
    first, second = uses[best.words].T
    measures = association(together, first, second, len(sentences.values))
    in_order = torch.where(distances[:, None] > 0, best.words, best.words.flip(1))
    columns: dict[str, list[Any]] = {
        "first": [spellings[word] for word in in_order[:, 0].tolist()],
        "second": [spellings[word] for word in in_order[:, 1].tolist()],
        "r": best.strength.tolist(),
        "links": best.links.round().long().tolist(),
        "together": together.tolist(),
        "distance": distances.abs().tolist(),
    }
    for name, values in measures.items():  # a pair that is never within the window has no PMI
        columns[name] = [value if math.isfinite(value) else None for value in values.tolist()]
    columns["sample"] = [text.lines[row] for row in samples.tolist()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
