"""Candidates as bags of steps. A step writes one word, and knows what stands around it.

Words are the keys of their text, as each fold's model has a vocabulary of its own. The candidates
of a sentence share most of their steps, which are kept once.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.models.alignment.origins import origin_path
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import (
    Ragged,
    expand,
    take,
    tally_of,
    where_true,
)
from ebmt_torch.ops.segments import group
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.language import Language
from ebmt_torch.text.vocabulary import BOS, EOS, NULL

TARGET_FACTS = "word", "back1", "back2", "back3", "collocate"
SOURCE_FACTS = "origin", "left", "right", "origin_collocate", "last_origin", "opening", "closing"
FACTS = *TARGET_FACTS, *SOURCE_FACTS, "jump"
_MAX_JUMP = 5  # source words; longer jumps count as this one
_MOST_USES = 3  # of one source word; more count as this many


@dataclass(frozen=True)
class Steps:
    """The distinct steps of S sentences, and which of them each of C candidates takes."""

    table: Ragged  # [S] rows of [steps, columns]
    sentence: Tensor  # [C]
    members: Ragged  # [C] rows of steps, numbered within their sentence

    def sums(self, scores: Tensor) -> Tensor:
        """[C], from a score for each step."""
        starts = take(take(self.table.offsets, self.sentence), self.members.owner)
        return self.members.with_values(take(scores, starts + self.members.values)).sum()


def _keys(words: Ragged, language: Language) -> Ragged:
    ids, member = words.values.unique(return_inverse=True)
    keys = [text_key(language.vocabulary.words[x]) for x in ids.tolist()]
    return words.with_values(take(ids.new_tensor(keys), member))


def _collocates(words: Ragged, model: CollocationModel | None) -> Ragged:
    """Each word's strongest in its row."""
    if model is None or not model.is_trained:
        return words.with_values(torch.full_like(words.values, NULL))
    return words.with_values(model.strongest(words, 1)[0][:, 0])


def _back(rows: Ragged, distance: int) -> Tensor:
    return rows.values.roll(distance).masked_fill(rows.rank < distance, 0)


def _source_facts(batch: Batch, models: Collocations | None) -> dict[str, Tensor]:
    """For the words between <s> and </s>, and for those."""
    language = batch.foundation.source_language
    words = _keys(batch.ids.wrap(BOS, EOS), language)
    collocates = _collocates(batch.ids, models.source_collocations if models else None)
    starts = take(words.offsets, words.owner)
    ends = take(words.offsets, words.owner + 1)
    return {
        "origin": words.values,
        "left": _back(words, 1),
        "right": words.values.roll(-1).masked_fill(words.rank == ends - starts - 1, 0),
        "origin_collocate": _keys(collocates.wrap(NULL, NULL), language).values,
        "opening": take(words.values, starts + 1),
        "closing": take(words.values, ends - 2),
    }


def _target_facts(
    batch: Batch, candidates: Candidates, models: Collocations | None
) -> dict[str, Tensor]:
    """Likewise."""
    language = batch.foundation.target_language
    words = _keys(candidates.ids.wrap(BOS, EOS), language)
    collocates = _collocates(candidates.ids, models.target_collocations if models else None)
    return {
        "word": words.values,
        **{f"back{n}": _back(words, n) for n in (1, 2, 3)},
        "collocate": _keys(collocates.wrap(NULL, NULL), language).values,
    }


def _misused(path: Ragged, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The candidate, position and uses of each source word that does not give exactly one word."""
    width = int(lengths.max()) + 2
    uses = tally_of(path.owner * width + path.values, len(path) * width)
    candidate, rank = expand(lengths)
    uses = take(uses, candidate * width + rank + 1).clamp(max=_MOST_USES)
    at = where_true(uses != 1)
    return take(candidate, at), take(rank, at) + 1, take(uses, at)


@torch.no_grad()
def find_steps(batch: Batch, candidates: Candidates, collocations: Collocations | None) -> Steps:
    """Its columns are `FACTS`. A source word that is misused has a step that writes its uses."""
    sentence = candidates.sentence
    origins = batch.origins(candidates)[0]
    lengths = take(batch.ids.lengths, sentence)
    starts = batch.ids.wrap(BOS, EOS).offsets
    path = origin_path(origins, lengths)
    source = _source_facts(batch, collocations)
    facts = _target_facts(batch, candidates, collocations)
    first_place = take(starts, take(sentence, path.owner))
    before = _back(path, 1)
    facts["last_origin"] = take(source["origin"], first_place + before)
    facts["jump"] = (path.values - before).clamp(-_MAX_JUMP, _MAX_JUMP) + _MAX_JUMP + 1

    written = where_true(path.rank > 0)
    (misuser, position, uses) = _misused(path, lengths)
    facts = {
        name: torch.cat([take(x, written), uses + 1 if name == "word" else 0 * uses])
        for name, x in facts.items()
    }
    candidate = torch.cat([take(path.owner, written), misuser])
    owner = take(sentence, candidate)
    place = take(starts, owner) + torch.cat([take(path.values, written), position])

    first, member = group(hash_columns(place, *facts.values()))
    order = take(owner, first).argsort(stable=True)
    first = take(first, order)
    member = take(order.argsort(), member)
    columns = (
        take(facts[x], first) if x in facts else take(source[x], take(place, first)) for x in FACTS
    )
    table = Ragged.from_owners(torch.stack(list(columns), 1), take(owner, first), len(batch))
    candidate, order = candidate.sort(stable=True)
    members = take(member - take(table.offsets, owner), order)
    return Steps(table, sentence, Ragged.from_owners(members, candidate, len(candidates)))
