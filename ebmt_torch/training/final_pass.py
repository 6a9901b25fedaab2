"""Tuning the final pass: first what its component fits on dev, and then its weights."""

import logging
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.roles import DevPart, Lists, ProposesCandidates
from ebmt_torch.evaluation.measures import References, TextMeasure, tuning_measure
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.ragged import evenly
from ebmt_torch.systems.final_pass import final_batches, final_lists
from ebmt_torch.systems.ranking import ranked
from ebmt_torch.systems.sentences import searched
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.run import Run
from ebmt_torch.training.tuning import fit_lists, tunable

logger = logging.getLogger(__name__)


def best_weights(
    starts: Sequence[Tensor],
    names: Sequence[str],
    lists: Lists,
    dev: tuple[list[str], References],
    measure: TextMeasure,
    regularization: float,
) -> Tensor:
    """The first start, or the weights tuned from any start: whichever rank these lists best."""

    def score(weight: Tensor) -> float:
        named = dict(zip(names, weight.tolist(), strict=True))
        best = [ranked(options, named)[0].text for options in lists]
        return measure.of(dev[0], best, dev[1])

    tuned = [fit_lists(start, names, lists, *dev, measure, regularization) for start in starts]
    best = max([starts[0], *tuned], key=score)  # the first of a tie
    message = "Final pass: tuning %s %.2f before, and %.2f after"
    logger.info(message, measure.title, score(starts[0]), score(best))
    return best


def _starts(weights: LogLinear, proposer: ProposesCandidates) -> list[Tensor]:
    starts = [weights.weight.data]
    if cautious := proposer.cautious_weights:
        starts.append(weights.weight.new_tensor([cautious.get(x, 0) for x in weights.names]))
    return starts


@torch.no_grad()
def tune_final_pass(model: Translator, dev: Corpus, run: Run) -> None:
    """Does nothing if the model has no such pass, or dev is too small."""
    engine = model.engine
    weights = model.final_pass
    config = run.tuning
    proposer = engine.find(ProposesCandidates)
    if weights is None or proposer is None or not config.rounds:
        return
    sentences, references = tunable(model, dev.sources, dev.references)
    if len(sentences) < config.min_sentences:
        return

    measure = tuning_measure(run.measure, model.text.target.tag)

    @cache
    def lists() -> Lists:
        return searched(engine, sentences, model.config.candidates)[0]

    def part(rows: list[int], batch: Batch) -> DevPart:
        wanted = [references[x] for x in rows]
        return DevPart(batch, lambda: [lists()[x] for x in rows], wanted, measure.of)

    parts = [part(rows.tolist(), batch) for rows, batch in final_batches(engine, sentences)]
    proposer.fit_on_dev(parts, run.stages, (model, dev, run.measure_key))

    def tune() -> None:
        rows = evenly(len(sentences), proposer.most_tuned, weights.weight).tolist()
        found = final_lists(engine, [sentences[x] for x in rows], [lists()[x] for x in rows])
        own = [sentences[x].text for x in rows], [references[x] for x in rows]
        starts = _starts(weights, proposer)
        best = best_weights(starts, weights.names, found, own, measure, config.regularization)
        weights.weight.data = best

    run.stages.run(
        "final tuning", weights, tune, model, dev, config.regularization, run.measure_key
    )
