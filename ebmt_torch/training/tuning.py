"""Tuning the log-linear weights by gradient on expected BLEU, over growing k-best lists."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.bleu import bleu_statistics, log_bleu
from ebmt_torch.ops.hashing import hash_columns, hash_rows, unpack
from ebmt_torch.ops.ragged import Ragged, take, where_true
from ebmt_torch.ops.segments import (
    first_occurrences,
    run_starts,
    segment_log_softmax,
    segment_sum,
)
from ebmt_torch.search.decoder import Candidates
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.training.metrics import bleu_metric

logger = logging.getLogger(__name__)

_SHARPNESS = (1.0, 2.0, 4.0)  # the distribution is annealed towards its best candidate


@dataclass
class TuningConfig:
    rounds: int = 5
    nbest: int = 100
    regularization: float = 1.0
    min_sentences: int = 20

    def __post_init__(self) -> None:
        require_at_least(0, rounds=self.rounds, regularization=self.regularization)
        require_at_least(1, nbest=self.nbest, min_sentences=self.min_sentences)


class DevScorer:
    """BLEU statistics of candidates, from their tokens and without detokenising them."""

    def __init__(
        self, model: Translator, sentences: Sequence[Sentence], references: Sequence[list[str]]
    ) -> None:
        language = model.target_language
        metric = bleu_metric(language.config)
        units: dict[str, int] = {}

        def spell(text: str) -> list[int]:
            pieces = metric.tokenizer(text.lower() if metric.lowercase else text).split()
            return [units.setdefault(piece, len(units)) for piece in pieces]

        texts = [language.orthography.forms.get(w, w) for w in language.vocabulary.words]
        self._inputs = model.source_language.encode(sentences).offsets + len(texts)
        texts += [surface for sentence in sentences for surface in sentence.surfaces]
        self._spellings = Ragged.from_lists([spell(text) for text in texts], model.device)
        # References are cut into the model's tokens first, as candidates are.
        rows = [
            [unit for surface in language.tokenize(text).surfaces for unit in spell(surface)]
            for texts in references
            for text in texts
        ]
        self._references = Ragged.from_lists(rows, model.device)
        self._sentence = torch.repeat_interleave(
            self._inputs.new_tensor(list(map(len, references)))
        )

    def __call__(self, found: Candidates) -> Tensor:
        place, word = unpack(found.outputs.values)
        copied = take(self._inputs, take(found.sentence, found.outputs.owner)) + place - 1
        units = found.outputs.with_values(torch.where(place > 0, copied, word)).substitute(
            self._spellings
        )
        return bleu_statistics(units, found.sentence, self._references, self._sentence)


def expected_log_bleu(scores: Tensor, sentence: Tensor, statistics: Tensor) -> Tensor:
    """Corpus log BLEU of the statistics expected when each list is drawn from softmax(scores)."""
    chances = segment_log_softmax(scores, sentence, int(sentence.max()) + 1).exp()
    return log_bleu(chances @ statistics.to(chances.dtype))


def optimize(
    start: Tensor, features: Tensor, sentence: Tensor, statistics: Tensor, regularization: float
) -> Tensor:
    """The weights near `start` with the best expected BLEU on fixed lists."""
    count = int(sentence.max()) + 1
    sizes = torch.bincount(sentence, minlength=count).clamp(min=1)[:, None]
    centred = features - (segment_sum(features, sentence, count) / sizes)[sentence]
    spread = centred.square().mean(0).sqrt().clamp(min=0.3)
    centred, origin = (centred / spread).T.contiguous(), start * spread
    weight = origin.clone().requires_grad_()
    for sharpness in _SHARPNESS:
        optimizer = torch.optim.LBFGS([weight], max_iter=20, line_search_fn="strong_wolfe")

        def loss(sharpness: float = sharpness) -> Tensor:
            gain = expected_log_bleu(sharpness * weight @ centred, sentence, statistics)
            penalty = (weight - origin).square().sum() + 0.1 * weight.square().sum()
            value = regularization * penalty / count - gain
            (weight.grad,) = torch.autograd.grad(value, weight)
            return value.detach()

        optimizer.step(loss)
    return weight.detach() / spread


def tune(model: Translator, dev: Corpus, config: TuningConfig) -> None:
    """Decode, pool the lists, optimise, and repeat. Keeps the weights that decoded best."""
    usable = [
        (line[0], references)
        for line, references in zip(model.segment(dev.sources), dev.references, strict=True)
        if len(line) == 1 and references
    ]
    if len(usable) < config.min_sentences:
        logger.warning(
            "Only %d dev sentences can be tuned on; the weights stay as they are", len(usable)
        )
        return
    sentences, references = zip(*usable, strict=True)
    scorer, weight = DevScorer(model, sentences, references), model.weights.weight
    pool: list[Tensor] = []
    best_bleu, best = -1.0, weight.detach().clone()
    for number in range(config.rounds + 1):
        with torch.no_grad():
            found = model(sentences, config.nbest if number < config.rounds else 1)
        statistics = scorer(found)
        bleu = 100 * float(
            log_bleu(statistics[where_true(run_starts(found.sentence))].sum(0)).exp()
        )
        logger.info("Tuning round %d of %d: dev BLEU %.2f", number, config.rounds, bleu)
        if bleu > best_bleu:
            best_bleu, best = bleu, weight.detach().clone()
        if number == config.rounds:
            break
        # The same words by another derivation have other features, and count as another entry.
        derivation = (found.features.sum(1) * 100).round().long()
        key = hash_columns(found.sentence, hash_rows(found.outputs), derivation)
        columns = [key, found.features, found.sentence, statistics]
        pool = [torch.cat(pair) for pair in zip(pool, columns, strict=True)] if pool else columns
        distinct = first_occurrences(pool[0])
        pool = [take(column, distinct) for column in pool]
        with torch.enable_grad():
            weight.data = optimize(
                weight.detach(), pool[1], pool[2], pool[3], config.regularization
            )
    weight.data = best
