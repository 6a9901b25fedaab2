"""A whole text's collocations, as the rows of a table.

A collocation model learns from the text's content words, and names its P best pairs. It *links*
each word of a sentence to the word there that it goes with best. The column "r" is a pair's
strength, from 0 to 1: the mean share of its two words' links that join them to each other.

Each pair is then looked up in the text. A *meeting* is a place where a sentence has both of its
words, and the meetings give the pair's usual distance, its counts and a sample line. A *form* is a
word as it is written, before any inflected forms are merged. Say that the pair (take, photo) meets
in "take a photo", "take a photo of it" and "photos taken". The distances are 2, 2 and -1, so the
usual one is 2, and the sample is one of the first two lines.

`Meetings` has a vector for each fact: the `pair`, the `sentence`, the `distance`, and the index of
the first word's `token` in the whole text. A `Ragged` is a flat tensor of `values` that is cut into
a row for each sentence. `pack` joins two numbers into one key, and
`top_per_segment(merit, pair, 1)` gives the index of each pair's highest merit.
"""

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

_USES_OF_A_COMMON_WORD = 100  # a rarer word is never skipped, so a short text keeps its key words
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

    top: int  # so many pairs are listed
    rare_penalty: float | None  # holds back pairs with few links; None suits it to the text
    skip: int  # so many of the commonest words are in no pair, as they mostly serve the grammar
    stems: bool  # whether the inflected forms of a word count as one
    sample_words: int  # the model learns from about so many words


def _usual_distances(meetings: Meetings, width: int) -> Tensor:
    """Gives each pair's commonest distance [P]; of those that tie, the shortest.

    A distance is negative if the words are in reverse order. `width` is the longest sentence's.
    """
    keys, counts = pack(meetings.pair, meetings.distance + width).unique(return_counts=True)
    pair, shifted_distance = unpack(keys)  # shifted, as `pack` takes no negative number
    distance = shifted_distance - width
    merit = counts.double() - distance.abs() / width  # the second term is below 1
    return distance[top_per_segment(merit, pair, 1)]


def _sample_meetings(
    meetings: Meetings, distances: Tensor, forms: Tensor, lengths: Tensor
) -> Tensor:
    """Chooses a meeting for each pair [P], at its usual distance and of its commonest two forms.

    `forms` has the form of each token, and `lengths` the length of each sentence's line.
    """
    usual = where_true(meetings.distance == distances[meetings.pair])
    usual = usual[meetings.pair[usual].argsort(stable=True)]
    first_token = meetings.token[usual]
    both_forms = pack(forms[first_token], forms[first_token + meetings.distance[usual]])
    _, spelling, spelling_counts = both_forms.unique(return_inverse=True, return_counts=True)
    length_gap = (lengths[meetings.sentence[usual]] - _SAMPLE_WORDS).abs().double()
    merit = spelling_counts[spelling] - length_gap / (length_gap + 1)  # the gap only breaks ties
    return usual[top_per_segment(merit, meetings.pair[usual], 1)]


def _common_words(forms: Ragged, spellings: Sequence[str], skip: int) -> Tensor:
    """Gives the ids of the `skip` commonest words, but only of those that are used often."""
    uses = count_values(forms.values, len(spellings))
    commonest = uses.argsort(descending=True, stable=True)[:skip]
    skipped = commonest[uses[commonest] >= _USES_OF_A_COMMON_WORD]
    if len(skipped):
        listed = " ".join(spellings[word] for word in skipped.tolist())
        logger.info("Left out as common (skip=%d): %s", skip, listed)
    return skipped


def _measure_columns(
    together: Tensor, pairs: Tensor, sentences: Ragged, vocabulary_size: int
) -> dict[str, list[float | None]]:
    """Gives classic measures such as PMI for `pairs` [P, 2], which meet `together` [P] times."""
    uses = count_values(sentences.values, vocabulary_size)
    first_uses, second_uses = uses[pairs].T
    measures = association(together, first_uses, second_uses, len(sentences.values))
    columns = {}
    for name, values in measures.items():  # a pair that is never within the window has no PMI
        columns[name] = [value if math.isfinite(value) else None for value in values.tolist()]
    return columns


@torch.no_grad()
def list_collocations(language: Language, text: Text, config: ListConfig) -> list[dict[str, Any]]:
    """Trains a model on the text's content words, and gives a row for each of its best pairs."""
    spellings = language.vocabulary.words
    forms = language.without_punctuation(text.sentences.long())
    is_literal = forms.values < len(SPECIALS)  # such as <number>
    common_words = _common_words(forms, spellings, config.skip)
    is_skipped = is_literal | torch.isin(forms.values, common_words)
    words = forms.values
    if config.stems:
        word_of_form = words.new_tensor(first_forms(spellings, language.config.code))
        words = word_of_form[words]
    # A skipped word keeps its place here, so that the distances are those of the text.
    sentences = forms.with_values(words.masked_fill(is_skipped, UNK))

    content = sentences.filter(~is_skipped)
    content = content[where_true(content.lengths > 1)]
    if not len(content):
        return []
    with words.device:
        model = CollocationModel()
    model.fit(content[sample_rows(content, config.sample_words)], len(spellings))
    best = model.best_pairs(config.top, config.rare_penalty)
    pairs = best.words  # [P, 2]
    if not len(pairs):
        return []

    meetings = meetings_of(pairs, sentences)
    distances = _usual_distances(meetings, sentences.width)
    line_of_sentence = pairs.new_tensor(text.line_of_sentence)
    line_lengths = segment_sum(sentences.lengths, line_of_sentence, len(text.lines))
    samples = _sample_meetings(meetings, distances, forms.values, line_lengths[line_of_sentence])
    sample_lines = line_of_sentence[meetings.sentence[samples]]
    # The two words are listed as the sample writes them, and in its order.
    earlier_token = meetings.token[samples] + distances.clamp(max=0)
    later_token = earlier_token + distances.abs()
    together = count_values(meetings.pair[meetings.distance.abs() <= WINDOW], len(pairs))

    columns: dict[str, list[Any]] = {
        "first": [spellings[word] for word in forms.values[earlier_token].tolist()],
        "second": [spellings[word] for word in forms.values[later_token].tolist()],
        "r": best.strength.tolist(),
        "links": best.links.round().long().tolist(),
        "together": together.tolist(),
        "distance": distances.abs().tolist(),
        **_measure_columns(together, pairs, sentences, len(spellings)),
        "sample": [text.lines[line] for line in sample_lines.tolist()],
    }
    rows = []
    for pair in range(len(pairs)):
        rows.append({name: column[pair] for name, column in columns.items()})
    return rows
