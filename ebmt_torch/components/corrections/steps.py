"""Candidates as bags of steps. A step writes one word, and knows facts about what is around it.

A *candidate* is a whole translation from the search. A sparse linear model scores it by the facts
of its steps. A word's *origin* is the source word that it translates, as the aligner finds it. When
"red car" becomes "voiture rouge", the steps have these facts, among others:

    word      back1     origin   last_origin   jump
    voiture   <s>       car      <s>           +2
    rouge     voiture   red      car           -1
    </s>      rouge     </s>     red           +2

Words are given by their *keys*, which are hashes of their text. That is because training translates
each part of the corpus with another system, and each has a vocabulary of its own. The candidates of
a sentence share most of their steps, which are kept once.

A `Ragged` is a flat tensor of `values` that is cut into rows; `owner` is each value's row, and
`rank` its position there. `take(a, i)` is `a[i]`. `group(keys)` gives the first entry with each
distinct key, and each entry's group.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.models.alignment.origins import origin_path
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, count_each, expand, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.language import Language
from ebmt_torch.text.vocabulary import BOS, EOS, NULL

TARGET_FACTS = (
    "word",  # that the step writes
    "back1",  # the word before it
    "back2",
    "back3",
    "collocate",  # the word of the candidate that it goes with most strongly
)
SOURCE_FACTS = (
    "origin",
    "left",  # the origin's neighbour
    "right",
    "origin_collocate",
    "last_origin",  # that of the word before
    "opening",  # the source's first word
    "closing",  # and its last
)
FACTS = (*TARGET_FACTS, *SOURCE_FACTS, "jump")  # the jump is from the last origin to this one
_MAX_JUMP = 5  # source words; longer jumps count as this one
_MOST_USES = 3  # of one source word; more count as this many


@dataclass(frozen=True)
class Steps:
    """The distinct steps of S sentences, and which of them each of C candidates takes."""

    table: Ragged  # [S] rows of [steps, columns]
    sentence: Tensor  # [C]
    members: Ragged  # [C] rows of steps, numbered within their sentence

    def sums(self, scores: Tensor) -> Tensor:
        """From a score for each step, give each candidate's sum [C]."""
        first_step = take(self.table.offsets, self.sentence)  # of each candidate's sentence
        step = take(first_step, self.members.owner) + self.members.values
        return self.members.with_values(take(scores, step)).sum()


class _Misuses(NamedTuple):
    """The source words that are not the origin of exactly one word of a candidate."""

    candidate: Tensor
    position: Tensor  # in the source, where <s> is 0
    uses: Tensor  # how many words it is the origin of


def _keys(words: Ragged, language: Language) -> Ragged:
    """Replace each word's id by the key of its text."""
    ids, number = words.values.unique(return_inverse=True)
    keys = [text_key(language.vocabulary.words[word]) for word in ids.tolist()]
    return words.with_values(take(ids.new_tensor(keys), number))


def _collocates(words: Ragged, model: CollocationModel | None) -> Ragged:
    """Replace each word by its strongest collocate in its row, or by NULL without a model."""
    if model is None or not model.is_trained:
        return words.with_values(torch.full_like(words.values, NULL))
    collocates, _ = model.strongest(words, 1)
    return words.with_values(collocates[:, 0])


def _back(rows: Ragged, distance: int) -> Tensor:
    """For each value, give the one that is so far before it in its row, or 0."""
    return rows.values.roll(distance).masked_fill(rows.rank < distance, 0)


def _source_facts(batch: Batch, models: Collocations | None) -> dict[str, Tensor]:
    """Give the facts that a step has by its origin, for each source word and for <s> and </s>."""
    language = batch.foundation.source_language
    words = _keys(batch.ids.wrap(BOS, EOS), language)
    collocates = _collocates(batch.ids, models.source_collocations if models else None)
    row_start = take(words.offsets, words.owner)
    row_end = take(words.offsets, words.owner + 1)
    is_last = words.rank == row_end - row_start - 1
    return {
        "origin": words.values,
        "left": _back(words, 1),
        "right": words.values.roll(-1).masked_fill(is_last, 0),
        "origin_collocate": _keys(collocates.wrap(NULL, NULL), language).values,
        "opening": take(words.values, row_start + 1),
        "closing": take(words.values, row_end - 2),
    }


def _target_facts(
    batch: Batch, candidates: Candidates, models: Collocations | None
) -> dict[str, Tensor]:
    """Give the TARGET_FACTS of each word of the candidates, and of their <s> and </s>."""
    language = batch.foundation.target_language
    words = _keys(candidates.ids.wrap(BOS, EOS), language)
    collocates = _collocates(candidates.ids, models.target_collocations if models else None)
    return {
        "word": words.values,
        "back1": _back(words, 1),
        "back2": _back(words, 2),
        "back3": _back(words, 3),
        "collocate": _keys(collocates.wrap(NULL, NULL), language).values,
    }


def _misuses(path: Ragged, source_lengths: Tensor) -> _Misuses:
    """`path` has a row for each candidate, with the origins of its words."""
    width = int(source_lengths.max()) + 2
    use_table = count_each(path.owner * width + path.values, len(path) * width)  # [C * width]
    candidate, rank = expand(source_lengths)  # a loop over each candidate's source words
    position = rank + 1
    uses = take(use_table, candidate * width + position).clamp(max=_MOST_USES)
    misused = where_true(uses != 1)
    return _Misuses(take(candidate, misused), take(position, misused), take(uses, misused))


@torch.no_grad()
def find_steps(batch: Batch, candidates: Candidates, collocations: Collocations | None) -> Steps:
    """List the steps of the candidates, in a table whose columns are the `FACTS`.

    There is a step for each word and for </s>. There is one more for each source word that is not
    translated exactly once, and its "word" is its number of uses, plus 1.
    """
    origins, _ = batch.origins(candidates)
    source_lengths = take(batch.ids.lengths, candidates.sentence)
    source_starts = batch.ids.wrap(BOS, EOS).offsets
    path = origin_path(origins, source_lengths)  # the origins, with those of <s> and </s>
    source_facts = _source_facts(batch, collocations)  # by source token

    facts = _target_facts(batch, candidates, collocations)  # by target token
    source_start = take(source_starts, take(candidates.sentence, path.owner))
    last_position = _back(path, 1)
    facts["last_origin"] = take(source_facts["origin"], source_start + last_position)
    jump = (path.values - last_position).clamp(-_MAX_JUMP, _MAX_JUMP)
    facts["jump"] = jump + _MAX_JUMP + 1  # from 1, as a misuse has 0

    # From here on, a vector has a value for each step: those that write, and then the misuses.
    writing = where_true(path.rank > 0)  # all but <s>
    misuses = _misuses(path, source_lengths)
    for name, values in facts.items():
        of_misuses = misuses.uses + 1 if name == "word" else torch.zeros_like(misuses.uses)
        facts[name] = torch.cat([take(values, writing), of_misuses])
    candidate = torch.cat([take(path.owner, writing), misuses.candidate])
    sentence = take(candidates.sentence, candidate)
    origin_position = torch.cat([take(path.values, writing), misuses.position])
    origin_token = take(source_starts, sentence) + origin_position

    # Keep the distinct steps, sorted by sentence.
    distinct, row_of_step = group(hash_columns(origin_token, *facts.values()))
    order = take(sentence, distinct).argsort(stable=True)
    distinct = take(distinct, order)
    row_of_step = take(order.argsort(), row_of_step)
    distinct_origin = take(origin_token, distinct)
    columns = []
    for name in FACTS:
        if name in facts:
            columns.append(take(facts[name], distinct))
        else:
            columns.append(take(source_facts[name], distinct_origin))
    table = Ragged.from_owners(torch.stack(columns, 1), take(sentence, distinct), len(batch))

    row_in_sentence = row_of_step - take(table.offsets, sentence)
    candidate, order = candidate.sort(stable=True)
    members = Ragged.from_owners(take(row_in_sentence, order), candidate, len(candidates))
    return Steps(table, candidates.sentence, members)
