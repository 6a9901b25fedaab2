"""The sentences on which the systems differ most."""

import torch
from torch import Tensor

from ebmt_torch.evaluation.measures import Bleu, Measure
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError
from ebmt_torch.experiments.table import Table
from ebmt_torch.ops.bleu import ORDER

MOST_SENTENCES = 500


def _sentence_scores(measure: Measure, statistics: Tensor) -> Tensor:
    """[sentences]. BLEU gets one more n-gram of each higher order (Lin and Och, 2004)."""
    if isinstance(measure, Bleu):
        higher = [0] + [1] * (ORDER - 1)
        smoothed = statistics + statistics.new_tensor([0, 0, *higher, *higher])
        return measure.smooth_score(smoothed) * (statistics[:, 2] > 0)
    return measure.smooth_score(statistics)


def sentence_table(texts: Texts) -> Table:
    """A row for each system's translation of each, with the widest gap in score first."""
    if len(texts.systems) < 2:
        raise UnavailableError("this needs two systems with the same test set")
    measure = texts.comparison.measure
    outputs = []
    columns = []
    for system in texts.systems:
        repeat = texts.typical_repeat(system)
        outputs.append(system.outputs[repeat])
        columns.append(_sentence_scores(measure, system.statistics[repeat]))
    scores = torch.stack(columns, 1)  # [sentences, systems]
    gaps = scores.amax(1) - scores.amin(1)
    order = gaps.argsort(descending=True, stable=True).tolist()
    differing = [row for row in order if len({each[row] for each in outputs}) > 1]
    rows = []
    systems = []
    for row in differing[:MOST_SENTENCES]:
        item = texts.items[row]
        for system, own, score in zip(texts.systems, outputs, scores[row].tolist(), strict=True):
            cells = {"sentence": row + 1, "system": system.name, measure.title: score}
            cells |= {"source": item["source"], "reference": item["references"][0]}
            rows.append(cells | {"output": own[row]})
            systems.append(system)
    note = f"{len(differing)} of the {len(order)} sentences are translated differently"
    return Table(rows, ["sentence", "system"], measure.title, [note], systems=systems)
