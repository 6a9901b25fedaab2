"""Tuning the third pass: first what its component fits on dev, and then its weights."""

import logging
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import cast

import torch
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.roles import DevPart, Lists, ProposesCandidates
from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.ragged import evenly
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.final_pass import final_batches, final_lists
from ebmt_torch.systems.sentences import searched
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.tuning import TuningConfig, fit_lists, tunable

logger = logging.getLogger(__name__)

_MOST_TUNED = 500  # sentences: each costs a network's search, and there are few weights to fit


class _Score(nn.Module):
    """Kept with the weights, as translating dev again would take as long as tuning."""

    def __init__(self) -> None:
        super().__init__()
        self.bleu: Tensor = nn.Buffer(torch.zeros((), device="cpu"))


def _score(weights: Mapping[str, float], option: Translation) -> float:
    return sum(weights[name] * value for name, value in option.features.items())


def _best_weights(
    model: Translator,
    proposer: ProposesCandidates,
    lists: Lists,
    references: Sequence[Sequence[str]],
    regularization: float,
) -> tuple[Tensor, float]:
    """The starting weights or some tuned ones, whichever rank these lists best; and their BLEU."""
    weights, language = cast(LogLinear, model.final_pass), model.text.target

    def bleu(weight: Tensor) -> float:
        named = dict(zip(weights.names, weight.tolist(), strict=True))
        best = (max(options, key=partial(_score, named)) for options in lists)
        return corpus_bleu([x.text for x in best], references, language)

    starts = [weights.weight.data]
    if cautious := proposer.cautious_weights:
        starts.append(weights.weight.new_tensor([cautious.get(x, 0) for x in weights.names]))
    tuned = [
        fit_lists(x, weights.names, lists, references, language, regularization) for x in starts
    ]
    best = max([starts[0], *tuned], key=bleu)  # the first of a tie
    before, after = bleu(starts[0]), bleu(best)
    logger.info("Final pass: dev BLEU %.2f before tuning, and %.2f after", before, after)
    return best, after


@torch.no_grad()
def tune_final_pass(
    model: Translator, dev: Corpus, config: TuningConfig, stages: Stages
) -> float | None:
    """Returns the BLEU of the sentences that it tuned on, if there were enough."""
    engine, weights, score = model.engine, model.final_pass, _Score()
    proposer = engine.find(ProposesCandidates)
    if weights is None or proposer is None or not config.rounds:
        return None
    sentences, references = tunable(model, dev.sources, dev.references)
    if len(sentences) < config.min_sentences:
        return None

    @cache
    def lists() -> Lists:
        return searched(engine, sentences, model.config.candidates)[0]

    def part(rows: list[int], batch: Batch) -> DevPart:
        return DevPart(batch, lambda: [lists()[x] for x in rows], [references[x] for x in rows])

    parts = [part(rows.tolist(), batch) for rows, batch in final_batches(engine, sentences)]
    proposer.fit_on_dev(parts, stages, (model, dev))

    def tune() -> None:
        rows = evenly(len(sentences), _MOST_TUNED, score.bleu).tolist()
        found = final_lists(engine, [sentences[x] for x in rows], [lists()[x] for x in rows])
        wanted = [references[x] for x in rows]
        weights.weight.data, bleu = _best_weights(
            model, proposer, found, wanted, config.regularization
        )
        score.bleu.fill_(bleu)

    tuned = nn.ModuleList([weights, score])
    stages.run("final tuning", tuned, tune, model, dev, config.regularization)
    return float(score.bleu)
