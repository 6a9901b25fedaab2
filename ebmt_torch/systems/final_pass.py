"""The third pass: a component proposes texts of its own, and all features rank them with ours."""

from collections.abc import Sequence
from itertools import chain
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

_SHARE_OF_BATCH = 2  # a network's beams take more room than our search


def final_batches(engine: Engine, sentences: Sequence[Sentence]) -> list[tuple[Tensor, Batch]]:
    return engine.batches(sentences, _SHARE_OF_BATCH)


def _proposed(engine: Engine, batch: Batch, lists: Lists) -> tuple[Candidates, dict[str, Tensor]]:
    """The texts that compete, and all their features [C], each multiplied by its trust."""
    proposer: Any = engine.find(ProposesCandidates)
    found = proposer.propose(batch, lists)
    candidates = as_candidates(engine.foundation, found.sentence, found.texts)
    sentence = candidates.sentence
    if len(sentence) != len(found.texts) or set(sentence.tolist()) != set(range(len(batch))):
        raise EbmtError(
            f"`propose` of {proposer.name!r} must give each text the number of its sentence, and "
            "each sentence at least one text"
        )
    candidates.is_vouched = found.is_vouched
    own, fallback = (
        feature_columns(dict(declared_features(proposer, "final_weights", x)), sentence, "texts")
        for x in (found.features, found.fallback)
    )
    every = own | {LENGTH: candidates.ids.lengths} | engine.text_features(batch, candidates)
    names = cast(LogLinear, engine.final_weights).names
    features = {name: x * found.trust for name, x in every.items() if name in names}
    return candidates, features | {name: x * (1 - found.trust) for name, x in fallback.items()}


def _ranked(engine: Engine, batch: Batch, lists: Lists) -> list[list[Translation]]:
    candidates, features = _proposed(engine, batch, lists)
    faults = engine.faults(batch, candidates)
    options = described(engine, candidates, features, faults)
    kept = fewest_faults(faults, candidates.sentence, len(lists))
    results: list[list[Translation]] = [[] for _ in lists]
    for at, row in zip(kept.tolist(), take(candidates.sentence, kept).tolist(), strict=True):
        results[row].append(options[at])
    weights = cast(LogLinear, engine.final_weights).as_dict()
    # In order of their texts first, so that a tie does not depend on the batch.
    return [ranked(sorted(each, key=lambda x: x.text), weights) for each in results]


def final_lists(engine: Engine, sentences: Sequence[Sentence], lists: Lists) -> Lists:
    def rank(part: tuple[Tensor, Batch]) -> list[tuple[int, list[Translation]]]:
        rows = part[0].tolist()
        batch = part[1]

        def of_rows(own: slice) -> list[list[Translation]]:
            given = [lists[row] for row in rows[own]]
            return _ranked(engine, engine.part_of(batch, own), given)

        return list(zip(rows, chain(*in_halves(of_rows, 0, len(rows))), strict=True))

    batches = final_batches(engine, sentences)
    device = engine.foundation.device
    parts = spread_map(rank, batches, device, "The final pass", False)
    found = dict(chain.from_iterable(parts))
    return [found[row] for row in range(len(sentences))]
