"""Training the models behind the features, together with the weights, on expected BLEU."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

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


def expected_bleu_loss(
    model: Translator, sources: Sequence[str], references: Sequence[Sequence[str]], nbest: int = 50
) -> Tensor:
    """Minus the log BLEU expected over k-best lists. `references` has a list for each source.

    A source of the corpus would find itself as its example, and so is left out.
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
    sentences, usable = tunable(model, [sources[x] for x in rows], [references[x] for x in rows])
    if not sentences:
        raise EbmtError("no source is one sentence with a reference")
    found = model(sentences, nbest)
    statistics = DevScorer(model, sentences, usable)(found)
    return -expected_log_score(model.weights(found.features), found.sentence, statistics)


def _learning_rates(kind: type[Component]) -> Mapping[str, float]:
    return {kind.name: 1.0} if kind.learning_rates is None else kind.learning_rates


def trainable_parts(model: Translator) -> dict[str, tuple[nn.Module, float]]:
    """By the names of `tuning.parts`: each module, and its multiple of the learning rate."""
    parts: dict[str, tuple[nn.Module, float]] = {"weights": (model.weights, 1)}
    for component in model.engine.components.values():
        for name, rate in _learning_rates(type(component)).items():
            part = component if name == component.name else component.get_submodule(name)
            if any(parameter.requires_grad for parameter in part.parameters()):
                parts[name] = part, rate
    return parts


@torch.enable_grad()
def finetune(model: Translator, dev: Corpus, config: TuningConfig, seed: int) -> None:
    """Adam on small batches of dev, each decoded afresh.

    Sentences of the corpus would not do: each finds itself as an example.
    """
    parts = trainable_parts(model)
    known = [name for kind in REGISTERED.values() for name in _learning_rates(kind)]
    groups: list[dict[str, Any]] = [
        {
            "params": [p for p in part.parameters() if p.requires_grad],
            "lr": config.learning_rate * rate,
        }
        for name, (part, rate) in parts.items()
        if not config.parts or name in config.parts
    ]
    if not groups or set(config.parts) - {*parts, *known}:
        raise EbmtError(f"tuning.parts takes some of {', '.join(parts)}")
    parameters = [parameter for group in groups for parameter in group["params"]]
    rows = [row for row, line in enumerate(model.engine.segment(dev.sources)) if len(line) == 1]
    rows = [row for row in rows if dev.references[row]]
    with model.device:
        optimizer = torch.optim.Adam(groups, fused=True)
    generator = torch.Generator().manual_seed(seed)
    for epoch in range(config.epochs if rows else 0):
        order = torch.randperm(len(rows), generator=generator, device="cpu")
        losses = []
        for step in track(order.tensor_split(len(rows) // _SENTENCES_PER_STEP or 1), "Fine-tuning"):
            batch = dev.select([rows[at] for at in step.tolist()])
            loss = expected_bleu_loss(model, batch.sources, batch.references)
            loss.backward(inputs=parameters)
            optimizer.step()
            optimizer.zero_grad()
            losses.append(100 * float((-loss.detach()).exp()))
            record("finetuning/expected_bleu", losses[-1])
        logger.info(
            "Fine-tuning epoch %d: expected BLEU %.2f", epoch + 1, sum(losses) / len(losses)
        )
