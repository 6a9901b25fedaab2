"""Training the models behind the features, together with the weights, on expected BLEU."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.progress import record, track
from ebmt_torch.systems.lines import require_lines
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.tuning import DevScorer, TuningConfig, expected_log_bleu, tunable

logger = logging.getLogger(__name__)

# Each part's learning rate, as a multiple of `tuning.learning_rate`. Most entries of a sparse
# table get a gradient only once an epoch.
_RATES = {
    "weights": 1,
    "edit_costs": 1,
    "source_collocations": 10,
    "target_collocations": 10,
    "voice": 4,
    "clauses": 4,
}
_SENTENCES_PER_STEP = 64


def expected_bleu_loss(
    model: Translator, sources: Sequence[str], references: Sequence[Sequence[str]], nbest: int = 50
) -> Tensor:
    """Minus the log BLEU expected over k-best lists. `references` has a list for each source."""
    require_lines(sources)
    require_at_least(1, nbest=nbest)
    if len(sources) != len(references):
        raise EbmtError(f"there are {len(sources)} sources but {len(references)} reference lists")
    for texts in references:
        require_lines(texts)
    sentences, usable = tunable(model, sources, references)
    if not sentences:
        raise EbmtError("no source is one sentence with a reference")
    found = model(sentences, nbest)
    statistics = DevScorer(model, sentences, usable)(found)
    return -expected_log_bleu(model.weights(found.features), found.sentence, statistics)


def trainable_parts(model: Translator) -> nn.ModuleDict:
    return nn.ModuleDict({x: getattr(model, x) for x in _RATES if getattr(model, x, None)})


@torch.enable_grad()
def finetune(model: Translator, dev: Corpus, config: TuningConfig, seed: int) -> None:
    """Adam on small batches of dev, each decoded afresh. Examples cannot serve: they match."""
    groups = [
        {"params": list(part.parameters()), "lr": config.learning_rate * _RATES[name]}
        for name, part in trainable_parts(model).items()
        if not config.parts or name in config.parts
    ]
    if not groups or set(config.parts) - set(_RATES):
        raise EbmtError(f"tuning.parts takes some of {', '.join(trainable_parts(model))}")
    parameters = [parameter for group in groups for parameter in group["params"]]  # type: ignore[attr-defined]
    rows = [row for row, line in enumerate(model.segment(dev.sources)) if len(line) == 1]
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
