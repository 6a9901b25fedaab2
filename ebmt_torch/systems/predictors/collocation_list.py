"""A whole text's collocations, as the rows of a table."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.models.collocations.windows import WINDOW, Meetings, association, meetings_of
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, count_values, sample_rows, where_true
from ebmt_torch.ops.segments import segment_sum, top_per_segment
from ebmt_torch.text.inflections import first_forms
from ebmt_torch.text.language import Language
from ebmt_torch.text.vocabulary import SPECIALS, UNK

logger = logging.getLogger(__name__)

_USES_OF_A_COMMON_WORD = 100  # at least; so that a short text keeps its subject's words
_SAMPLE_WORDS = 10  # the length that a sample line should be near


@dataclass(frozen=True)
class Text:
    """The lines that a model has learned from. A long one has several sentences."""

    lines: Sequence[str]
    sentences: Ragged
    line_of_sentence: Sequence[int]


@dataclass(frozen=True)
class ListConfig:
    """What to list. The keys of `ebmt collocates` have the same names."""

    top: int
    rare_penalty: float | None
    skip: int  # so many of the commonest words are in no pair, as they mostly serve the grammar
    stems: bool
    sample_words: int  # the model learns from about so many


def _usual_distances(meetings: Meetings, width: int) -> Tensor:
    """For each pair, its commonest distance; of those that tie, the shortest."""
    keys, counts = pack(meetings.pair, meetings.distance + width).unique(return_counts=True)
    pair, shifted = unpack(keys)
    distance = shifted - width
    merit = counts.double() - distance.abs() / width
    return distance[top_per_segment(merit, pair, 1)]


def _samples(meetings: Meetings, distances: Tensor, forms: Tensor, lengths: Tensor) -> Tensor:
    """For each pair, a meeting at its usual distance, and of its commonest two forms.

    `forms` has each token as it is written, and `lengths` the length of each sentence's line.
    """
    usual = where_true(meetings.distance == distances[meetings.pair])
    usual = usual[meetings.pair[usual].argsort(stable=True)]
    first = meetings.token[usual]
    written = pack(forms[first], forms[first + meetings.distance[usual]])
    _, kind, counts = written.unique(return_inverse=True, return_counts=True)
    misfit = (lengths[meetings.sentence[usual]] - _SAMPLE_WORDS).abs().double()
    merit = counts[kind] - misfit / (misfit + 1)  # the length only breaks ties
    return usual[top_per_segment(merit, meetings.pair[usual], 1)]


def _common_words(forms: Ragged, spellings: Sequence[str], skip: int) -> Tensor:
    uses = count_values(forms.values, len(spellings))
    commonest = uses.argsort(descending=True, stable=True)[:skip]
    skipped = commonest[uses[commonest] >= _USES_OF_A_COMMON_WORD]
    if len(skipped):
        listed = " ".join(spellings[word] for word in skipped.tolist())
        logger.info("Left out as common (skip=%d): %s", skip, listed)
    return skipped


@torch.no_grad()
def list_collocations(language: Language, text: Text, config: ListConfig) -> list[dict[str, Any]]:
    """Trains a model on the text's content words, and gives a row for each of its best pairs."""
    spellings = language.vocabulary.words
    forms = language.without_punctuation(text.sentences.long())
    is_literal = forms.values < len(SPECIALS)  # such as <number>
    is_skipped = is_literal | torch.isin(forms.values, _common_words(forms, spellings, config.skip))
    words = forms.values
    if config.stems:
        words = words.new_tensor(first_forms(spellings, language.config.code))[words]
    sentences = forms.with_values(words.masked_fill(is_skipped, UNK))

    content = sentences.filter(~is_skipped)
    content = content[where_true(content.lengths > 1)]
    if not len(content):
        return []
    with words.device:
        model = CollocationModel()
    model.fit(content[sample_rows(content, config.sample_words)], len(spellings))
    best = model.best_pairs(config.top, config.rare_penalty)
    if not len(best.words):
        return []

    meetings = meetings_of(best.words, sentences)
    distances = _usual_distances(meetings, sentences.width)
    line = best.words.new_tensor(text.line_of_sentence)
    line_lengths = segment_sum(sentences.lengths, line, len(text.lines))
    samples = _samples(meetings, distances, forms.values, line_lengths[line])
    earlier = meetings.token[samples] + distances.clamp(max=0)
    later = earlier + distances.abs()
    together = count_values(meetings.pair[meetings.distance.abs() <= WINDOW], len(best.words))
    uses = count_values(sentences.values, len(spellings))
    first, second = uses[best.words].T
    measures = association(together, first, second, len(sentences.values))
    columns: dict[str, list[Any]] = {
        "first": [spellings[word] for word in forms.values[earlier].tolist()],
        "second": [spellings[word] for word in forms.values[later].tolist()],
        "r": best.strength.tolist(),
        "links": best.links.round().long().tolist(),
        "together": together.tolist(),
        "distance": distances.abs().tolist(),
    }
    for name, values in measures.items():  # a pair that is never within the window has no PMI
        columns[name] = [value if math.isfinite(value) else None for value in values.tolist()]
    columns["sample"] = [text.lines[row] for row in line[meetings.sentence[samples]].tolist()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
