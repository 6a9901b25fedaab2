"""The sentences on which the systems differ most."""

import torch
from torch import Tensor

from ebmt_torch.evaluation.measures import Bleu, Measure
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError
from ebmt_torch.experiments.table import Table
from ebmt_torch.ops.bleu import ORDER

MOST_SENTENCES = 500


def _sentence_scores(measure: Measure, statistics: Tensor) -> Tensor:
    """[sentences]: the score of each on its own, from `statistics` [sentences, K].

    One sentence often has no right 4-gram, which would make its BLEU 0. So it gets one more right
    n-gram of each order above 1 (Lin and Och, 2004).
    """
    if not isinstance(measure, Bleu):
        return measure.smooth_score(statistics)
    # BLEU's statistics are two lengths, the matches of each order, and the totals of each order.
    extra_ngrams = [0] + [1] * (ORDER - 1)
    smoothed = statistics + statistics.new_tensor([0, 0, *extra_ngrams, *extra_ngrams])
    has_right_word = statistics[:, 2] > 0
    return measure.smooth_score(smoothed) * has_right_word


def sentence_table(texts: Texts) -> Table:
    """A row for each system's translation of each sentence, with the widest gap in score first."""
    if len(texts.systems) < 2:
        raise UnavailableError("this needs two systems with the same test set")
    measure = texts.comparison.measure
    outputs = {}
    scores_by_system = []
    for system in texts.systems:
        repeat = texts.typical_repeat(system)
        outputs[system] = system.outputs[repeat]
        scores_by_system.append(_sentence_scores(measure, system.statistics[repeat]))
    scores = torch.stack(scores_by_system, 1)  # [sentences, systems]
    gaps = scores.amax(1) - scores.amin(1)
    widest_first = gaps.argsort(descending=True, stable=True).tolist()
    differing = []
    for sentence in widest_first:
        translations = {outputs[system][sentence] for system in texts.systems}
        if len(translations) > 1:
            differing.append(sentence)
    rows = []
    systems = []
    for sentence in differing[:MOST_SENTENCES]:
        item = texts.items[sentence]
        for system, score in zip(texts.systems, scores[sentence].tolist(), strict=True):
            row = {
                "sentence": sentence + 1,
                "system": system.name,
                measure.title: score,
                "source": item["source"],
                "reference": item["references"][0],
                "output": outputs[system][sentence],
            }
            rows.append(row)
            systems.append(system)
    note = f"{len(differing)} of the {len(widest_first)} sentences are translated differently"
    return Table(rows, ["sentence", "system"], measure.title, [note], systems=systems)
