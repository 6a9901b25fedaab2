"""Tuning the final pass: first what its component fits on dev, and then its weights.

In the final pass, one component, the *proposer*, sees the search's best translations of each
sentence and says which texts compete. A weighted sum of their features then ranks them. The
proposals do not depend on those weights, so dev is translated once and the weights are fitted to
these fixed lists.

A *component* is a part of a translator, and the proposer is usually a neural network. `Lists` has a
list of translations for each sentence, each with its text and features. A *measure*, such as BLEU,
scores texts against their references. `fit_lists` finds the weights with the best expected measure
near a given start, and a `LogLinear` holds weights with their features' `names`. `run.stages.run`
calls a function, or loads its result from the cache.
"""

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
    """Tunes the weights from each start, and gives those that rank the `lists` best.

    If no tuning gains anything, that is the first start itself. Each start has a weight for each
    feature in `names`. `dev` is the sources of the lists, and their references.
    """
    sources, references = dev

    def score(weights: Tensor) -> float:
        weight_by_name = dict(zip(names, weights.tolist(), strict=True))
        winners = [ranked(translations, weight_by_name)[0].text for translations in lists]
        return measure.of(sources, winners, references)

    contenders = [starts[0]]
    for start in starts:
        tuned = fit_lists(start, names, lists, sources, references, measure, regularization)
        contenders.append(tuned)
    best = max(contenders, key=score)  # the first of a tie
    message = "Final pass: tuning %s %.2f before, and %.2f after"
    logger.info(message, measure.title, score(starts[0]), score(best))
    return best


def _starts(weights: LogLinear, proposer: ProposesCandidates) -> list[Tensor]:
    """Gives the weights to tune from: the present ones, and any second set of the proposer's."""
    starts = [weights.weight.data]
    if proposer.other_final_weights:
        other = [proposer.other_final_weights.get(name, 0) for name in weights.names]
        starts.append(weights.weight.new_tensor(other))
    return starts


@torch.no_grad()
def tune_final_pass(model: Translator, dev: Corpus, run: Run) -> None:
    """Tunes the final pass in place, unless the model has none or dev is too small."""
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
    def search_lists() -> Lists:
        """The search's translations of dev. They are made only if a stage is not cached."""
        return searched(engine, sentences, model.config.candidates)[0]

    def dev_part(rows: list[int], batch: Batch) -> DevPart:
        def part_lists() -> Lists:
            return [search_lists()[row] for row in rows]

        return DevPart(batch, part_lists, [references[row] for row in rows], measure.of)

    parts = [dev_part(rows.tolist(), batch) for rows, batch in final_batches(engine, sentences)]
    proposer.fit_on_dev(parts, run.stages, (model, dev, run.measure_key))
    if not proposer.most_tuned:
        return

    def tune() -> None:
        # Proposals are costly, so a large dev set is thinned to evenly spaced sentences.
        rows = evenly(len(sentences), proposer.most_tuned, weights.weight).tolist()
        sample = [sentences[row] for row in rows]
        sample_sources = [sentence.text for sentence in sample]
        sample_references = [references[row] for row in rows]
        proposed = final_lists(engine, sample, [search_lists()[row] for row in rows])
        weights.weight.data = best_weights(
            _starts(weights, proposer),
            weights.names,
            proposed,
            (sample_sources, sample_references),
            measure,
            config.regularization,
        )

    # The arguments after `tune` are all that its result depends on. They make its key in the cache.
    run.stages.run(
        "final tuning", weights, tune, model, dev, config.regularization, run.measure_key
    )
