"""Training the models behind the features, together with the weights, on expected BLEU.

The search itself has no gradient, but the features of the candidates that it finds do. So a loss on
their scores reaches the parameters of the components too, such as those of the joint network.

A *component* is a part of a translator, such as that network, and computes some of the features. A
candidate's score is their weighted sum. The softmax of the scores makes a sentence's candidates a
distribution, and the loss is minus the log BLEU of the n-gram counts that are expected under it. If
two candidates have the probabilities 0.25 and 0.75, and match 2 and 6 words, 5 matches are
expected.

It trains on dev, as a translator keeps its corpus as *examples* and would just find those sentences
there. `DevScorer` counts each candidate's n-gram matches and lengths.
"""

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ebmt_torch.components.component import Component
from ebmt_torch.components.registry import REGISTERED
from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.evaluation.summary import unseen_rows
from ebmt_torch.progress import record, track
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.lines import require_lines
from ebmt_torch.training.tuning import DevScorer, TuningConfig, expected_log_score, tunable

logger = logging.getLogger(__name__)

_SENTENCES_PER_STEP = 64  # BLEU's statistics need about this many to be steady


class TrainablePart(NamedTuple):
    """A module that fine-tuning can train."""

    module: nn.Module
    rate: float  # multiplies `tuning.learning_rate`


def expected_bleu_loss(
    model: Translator, sources: Sequence[str], references: Sequence[Sequence[str]], nbest: int = 50
) -> Tensor:
    """Gives minus the log BLEU that is expected over n-best lists (after He and Deng, 2012).

    Each list is a distribution, the softmax of its scores. `references` has a list of texts for
    each source, and the loss is a scalar. A source of the corpus would find itself as its example,
    and so is left out.

    >>> import ebmt_torch
    >>> pairs = [("I like tea", "Ich mag Tee"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> expected_bleu_loss(model, ["I like milk"], [["Ich mag Milch"]]).backward()
    >>> model.weights.weight.grad is not None
    True
    """
    require_lines(sources)
    require_at_least(1, nbest=nbest)
    if len(sources) != len(references):
        raise EbmtError(f"there are {len(sources)} sources but {len(references)} reference lists")
    for texts in references:
        require_lines(texts)
    rows = unseen_rows(model, sources) if sources else []
    if sources and not rows:
        raise EbmtError(
            "all these sources are in the corpus, and would find themselves as examples; give "
            "new ones, or train with tuning.on_corpus=true"
        )
    if len(rows) < len(sources):
        warnings.warn("expected_bleu_loss leaves out the sources of the corpus", stacklevel=2)
    sources = [sources[row] for row in rows]
    references = [references[row] for row in rows]
    sentences, references = tunable(model, sources, references)
    if not sentences:
        raise EbmtError("no source is one sentence with a reference")

    decoded = model(sentences, nbest)
    statistics = DevScorer(model, sentences, references)(decoded)
    scores = model.weights(decoded.features)
    return -expected_log_score(scores, decoded.sentence, statistics)


def _learning_rates(kind: type[Component]) -> Mapping[str, float]:
    """Gives the rate of each part of a component. By default, the whole is one part."""
    return {kind.name: 1.0} if kind.learning_rates is None else kind.learning_rates


def trainable_parts(model: Translator) -> dict[str, TrainablePart]:
    """Gives the parts that have something to learn, by their names in `tuning.parts`."""
    parts = {"weights": TrainablePart(model.weights, 1)}
    for component in model.engine.components.values():
        for name, rate in _learning_rates(type(component)).items():
            module = component if name == component.name else component.get_submodule(name)
            if any(parameter.requires_grad for parameter in module.parameters()):
                parts[name] = TrainablePart(module, rate)
    return parts


def _parameter_groups(model: Translator, config: TuningConfig) -> list[dict[str, Any]]:
    """Gives the optimiser a group for each part that `tuning.parts` chooses."""
    parts = trainable_parts(model)
    groups = []
    for name, (module, rate) in parts.items():
        if not config.parts or name in config.parts:
            learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
            groups.append({"params": learned, "lr": config.learning_rate * rate})

    # A part of a component that this model lacks is no error, so that a sweep may drop it.
    known_names = set(parts)
    for kind in REGISTERED.values():
        known_names.update(_learning_rates(kind))
    if not groups or not known_names.issuperset(config.parts):
        raise EbmtError(f"tuning.parts takes some of {', '.join(parts)}")
    return groups


@torch.enable_grad()
def finetune(model: Translator, dev: Corpus, config: TuningConfig, seed: int) -> None:
    """Runs Adam on small batches of dev, each decoded afresh.

    Sentences of the corpus would not do: each finds itself as an example.
    """
    groups = _parameter_groups(model, config)
    parameters = []
    for group in groups:
        parameters += group["params"]
    segments = model.engine.segment(dev.sources)
    rows = [row for row, line in enumerate(segments) if len(line) == 1 and dev.references[row]]
    if not rows:
        return
    with model.device:
        optimizer = torch.optim.Adam(groups, fused=True)
    generator = torch.Generator().manual_seed(seed)
    step_count = max(len(rows) // _SENTENCES_PER_STEP, 1)
    for epoch in range(config.epochs):
        order = torch.randperm(len(rows), generator=generator, device="cpu")
        bleus = []
        for members in track(order.tensor_split(step_count), "Fine-tuning"):
            batch = dev.select([rows[member] for member in members.tolist()])
            loss = expected_bleu_loss(model, batch.sources, batch.references)
            loss.backward(inputs=parameters)
            optimizer.step()
            optimizer.zero_grad()
            bleu = 100 * float((-loss.detach()).exp())
            bleus.append(bleu)
            record("finetuning/expected_bleu", bleu)
        logger.info("Epoch %d on dev: expected BLEU %.2f", epoch + 1, sum(bleus) / len(bleus))
