"""The final pass, in which a component such as a neural network has the last word.

A *component* is a part of a translator, and the `Engine` runs them. This one, the *proposer*, sees
the n-best `Lists` of our own search and says which texts compete: its own, ours, or both. All
features that need only a text are computed for them, and `final_weights` rank them by the weighted
sum. Before that, the components' checks count each text's *faults*, such as lost numbers, and only
a sentence's texts with the fewest stay.

The proposer gives each text a *trust* from 0 to 1 that multiplies its features. It may also give
*fallback* features, which are multiplied by 1 minus the trust. With a trust of 0.8, a text scores

    0.8 * (the weighted sum of its features) + 0.2 * (the weighted sum of its fallback features)

A `Batch` holds input sentences, and `Candidates` their translations as word ids, where `sentence`
gives the input that each translates. A `Translation` is one entry of a list: a text with its score
and features.
"""

from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.roles import Lists, ProposesCandidates
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.devices import in_halves
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import take
from ebmt_torch.search.decoder import LENGTH
from ebmt_torch.search.options import feature_columns
from ebmt_torch.systems.engine import Engine, declared_features, fewest_faults
from ebmt_torch.systems.ranking import as_candidates, described, ranked
from ebmt_torch.text.sentence import Sentence

_SHARE_OF_BATCH = 2  # halves the batches, as a network takes more memory than our search


def final_batches(engine: Engine, sentences: Sequence[Sentence]) -> list[tuple[Tensor, Batch]]:
    """Gives the batches of the final pass, each with the rows of `sentences` that it holds."""
    return engine.batches(sentences, _SHARE_OF_BATCH)


def _proposed(engine: Engine, batch: Batch, lists: Lists) -> tuple[Candidates, dict[str, Tensor]]:
    """Gives the C texts that compete, and all their features [C], scaled by trust."""
    proposer: Any = engine.find(ProposesCandidates)
    proposals = proposer.propose(batch, lists)
    candidates = as_candidates(engine.foundation, proposals.sentence, proposals.texts)
    sentence = candidates.sentence
    if len(sentence) != len(proposals.texts) or set(sentence.tolist()) != set(range(len(batch))):
        raise EbmtError(
            f"`propose` of {proposer.name!r} must give each text the number of its sentence, and "
            "each sentence at least one text"
        )
    candidates.is_vouched = proposals.is_vouched

    def as_columns(scores: Any) -> dict[str, Tensor]:
        declared = dict(declared_features(proposer, "final_weights", scores))
        return feature_columns(declared, sentence, "texts")

    unscaled = as_columns(proposals.features)
    fallback = as_columns(proposals.fallback)
    unscaled[LENGTH] = candidates.ids.lengths
    unscaled |= engine.text_features(batch, candidates)

    weighted_names = cast(LogLinear, engine.final_weights).names
    features = {}
    for name, column in unscaled.items():
        if name in weighted_names:
            features[name] = column * proposals.trust
    for name, column in fallback.items():
        features[name] = column * (1 - proposals.trust)
    return candidates, features


def _rank_proposals(engine: Engine, batch: Batch, lists: Lists) -> list[list[Translation]]:
    """Gives each sentence's proposals with the fewest faults, best first."""
    candidates, features = _proposed(engine, batch, lists)
    faults = engine.faults(batch, candidates)
    translations = described(engine, candidates, features, faults)
    kept = fewest_faults(faults, candidates.sentence, len(lists))
    kept_sentence = take(candidates.sentence, kept)
    by_sentence: list[list[Translation]] = [[] for _ in lists]
    for candidate, row in zip(kept.tolist(), kept_sentence.tolist(), strict=True):
        by_sentence[row].append(translations[candidate])

    weights = cast(LogLinear, engine.final_weights).as_dict()
    results = []
    for rivals in by_sentence:
        # In order of their texts first, so that a tie does not depend on the batch.
        rivals.sort(key=lambda translation: translation.text)
        results.append(ranked(rivals, weights))
    return results


def final_lists(engine: Engine, sentences: Sequence[Sentence], lists: Lists) -> Lists:
    """Takes the n-best `lists` of our search, and gives those of the final pass."""

    def rank_batch(rows_and_batch: tuple[Tensor, Batch]) -> dict[int, list[Translation]]:
        row_tensor, batch = rows_and_batch
        rows = row_tensor.tolist()

        def rank_part(part: slice) -> list[list[Translation]]:
            part_lists = [lists[row] for row in rows[part]]
            return _rank_proposals(engine, engine.part_of(batch, part), part_lists)

        # This tries the whole batch, and halves it for as long as the memory runs out.
        new_lists = []
        for part_lists in in_halves(rank_part, 0, len(rows)):
            new_lists += part_lists
        return dict(zip(rows, new_lists, strict=True))

    batches = final_batches(engine, sentences)
    device = engine.foundation.device
    by_row: dict[int, list[Translation]] = {}
    for of_batch in spread_map(rank_batch, batches, device, "The final pass", thread_safe=False):
        by_row.update(of_batch)
    return [by_row[row] for row in range(len(sentences))]
