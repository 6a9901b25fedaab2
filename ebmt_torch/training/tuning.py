"""Tuning the log-linear weights by gradient on expected BLEU, over growing k-best lists."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from sacrebleu.metrics.bleu import BLEU
from torch import Tensor

from ebmt_torch.components.roles import Lists
from ebmt_torch.errors import require_at_least
from ebmt_torch.evaluation.measures import Bleu, References, TextMeasure
from ebmt_torch.evaluation.metrics import bleu_metric
from ebmt_torch.ops.bleu import bleu_statistics, log_bleu
from ebmt_torch.ops.hashing import hash_columns, hash_rows, unpack
from ebmt_torch.ops.optimize import minimize
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import (
    first_occurrences,
    run_starts,
    segment_log_softmax,
    segment_sum,
)
from ebmt_torch.progress import record
from ebmt_torch.search.decoder import LENGTH, Decoded
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

LogScore = Callable[[Tensor], Tensor]  # of statistics that are summed over a corpus

_LENGTH_SHARPNESS = 10.0  # a spread of scores at which the best candidate dominates its list


@dataclass
class TuningConfig:
    """The keys under `tuning.`."""

    rounds: int = 3
    nbest: int = 60
    regularization: float = 2.0
    min_sentences: int = 20
    epochs: int = 0  # of fine-tuning the models behind the features too, after the rounds
    learning_rate: float = 0.005
    parts: list[str] = field(default_factory=list)  # what is fine-tuned; all, if empty
    on_corpus: bool = False  # after the rounds, train on sentences of the corpus too
    corpus_words: int = 500_000  # on about this many of its source words

    def __post_init__(self) -> None:
        require_at_least(0, rounds=self.rounds, regularization=self.regularization)
        require_at_least(0, epochs=self.epochs, learning_rate=self.learning_rate)
        require_at_least(1, nbest=self.nbest, min_sentences=self.min_sentences)
        require_at_least(1, corpus_words=self.corpus_words)


class DevScorer:
    """BLEU statistics of candidates, from their tokens and without detokenising them."""

    def __init__(
        self,
        model: Translator,
        sentences: Sequence[Sentence],
        references: Sequence[Sequence[str]],
        metric: BLEU | None = None,
    ) -> None:
        foundation = model.foundation
        language = foundation.target_language
        metric = metric or bleu_metric(language.config)
        units: dict[str, int] = {}

        def spell(text: str) -> list[int]:
            pieces = metric.tokenizer(text.lower() if metric.lowercase else text).split()
            return [units.setdefault(piece, len(units)) for piece in pieces]

        texts = [language.orthography.forms.get(w, w) for w in language.vocabulary.words]
        self._inputs = foundation.source_language.encode(sentences).offsets + len(texts)
        texts += [
            surface for sentence in sentences for surface in foundation.as_copied(sentence).surfaces
        ]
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

    def __call__(self, found: Decoded) -> Tensor:
        place, word = unpack(found.outputs.values)
        copied = take(self._inputs, take(found.sentence, found.outputs.owner)) + place - 1
        units = found.outputs.with_values(torch.where(place > 0, copied, word)).substitute(
            self._spellings
        )
        return bleu_statistics(units, found.sentence, self._references, self._sentence)


def _scorer(
    model: Translator, sentences: Sequence[Sentence], references: References, measure: TextMeasure
) -> Callable[[Decoded], Tensor]:
    """Gives the statistics [C, K] of candidates. Only lower-cased BLEU needs no text."""
    if isinstance(measure, Bleu) and measure.metric.lowercase:
        return DevScorer(model, sentences, references, measure.metric)

    def of_texts(found: Decoded) -> Tensor:
        rows = found.sentence.tolist()
        texts = model.foundation.write(found, sentences)
        sources = [sentences[x].text for x in rows]
        wanted = [references[x] for x in rows]
        return measure.statistics(sources, texts, wanted).to(found.features)

    return of_texts


@dataclass(frozen=True)
class Pool:
    """The distinct candidates of all rounds so far."""

    key: Tensor
    sentence: Tensor
    features: Tensor
    statistics: Tensor

    @staticmethod
    def of(found: Decoded, statistics: Tensor) -> "Pool":
        # The same words by another derivation have other features, and count as another entry.
        derivation = (found.features.sum(1) * 100).round().long()
        key = hash_columns(found.sentence, hash_rows(found.outputs), derivation)
        return Pool(key, found.sentence, found.features, statistics)

    def __or__(self, other: "Pool") -> "Pool":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        columns = [torch.cat(pair) for pair in pairs]
        distinct = first_occurrences(columns[0])
        return Pool(*(take(column, distinct) for column in columns))


def expected_log_score(
    scores: Tensor, sentence: Tensor, statistics: Tensor, log_score: LogScore = log_bleu
) -> Tensor:
    """The log score of the statistics expected when each list is drawn from softmax(scores)."""
    probs = segment_log_softmax(scores, sentence, int(sentence.max()) + 1).exp()
    with torch.autocast(scores.device.type, enabled=False):
        return log_score(probs @ statistics.to(probs.dtype))


def deviations(features: Tensor, sentence: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Features less their mean in each list [C, F], and the spread of those [F]."""
    means = segment_sum(features, sentence, len(sizes)) / sizes.clamp(min=1)[:, None]
    centred = features - means[sentence]
    return centred, centred.square().mean(0).sqrt().clamp(min=0.3)


def optimize(
    prior: Tensor, lists: Pool, regularization: float, length: int, log_score: LogScore = log_bleu
) -> Tensor:
    """The weights with the best expected score on fixed lists. Column `length` counts words.

    A dev set is small, so the weights are held near `prior` and the distribution is kept flat.
    A flat distribution misjudges the length of its best candidate, which is then fitted alone.
    """
    features = lists.features
    sentence = lists.sentence
    expected = partial(
        expected_log_score, sentence=sentence, statistics=lists.statistics, log_score=log_score
    )
    sizes = torch.bincount(sentence)
    centred, spread = deviations(features, sentence, sizes)
    scaled = (centred / spread).T.contiguous()
    origin = prior * spread
    weight = origin.clone().requires_grad_()

    def loss() -> Iterator[Tensor]:
        scores = weight @ scaled
        penalty = (weight - origin).square().sum() + scores.square().mean()
        yield 100 * (regularization * penalty / len(sizes) - expected(scores))

    minimize([weight], loss, 40)
    result = weight.detach() / spread
    scores = centred @ result
    bonus = result.new_zeros(1).requires_grad_()
    sharpness = _LENGTH_SHARPNESS / scores.square().mean().sqrt().clamp(min=1e-6)

    def length_loss() -> Iterator[Tensor]:
        sharp = sharpness * scores + bonus * centred[:, length]
        yield 100 * (bonus.square().sum() / 10 / len(sizes) - expected(sharp))

    minimize([bonus], length_loss, 10)
    result[length] += bonus.detach()[0] / sharpness
    return result


def tunable(
    model: Translator, sources: Sequence[str], references: Sequence[Sequence[str]]
) -> tuple[list[Sentence], list[Sequence[str]]]:
    """The lines that are one sentence and have a reference."""
    segments = model.engine.segment(sources)
    rows = [row for row, line in enumerate(segments) if len(line) == 1 and references[row]]
    return [segments[row][0] for row in rows], [references[row] for row in rows]


def tune(model: Translator, dev: Corpus, config: TuningConfig, measure: TextMeasure) -> None:
    """Decode, pool the lists, optimise, and repeat. Keeps the weights that decoded best."""
    sentences, references = tunable(model, dev.sources, dev.references)
    if len(sentences) < config.min_sentences:
        logger.warning(
            "Only %d dev sentences can be tuned on; the weights stay as they are", len(sentences)
        )
        return
    scorer = _scorer(model, sentences, references, measure)
    engine = model.engine
    batches = engine.batches(sentences)
    own = dict.fromkeys([model.weights, model.search_weights])
    passes = [weights.weight for weights in own]
    priors = [weight.detach().clone() for weight in passes]
    best_score = -1.0
    best = priors
    pool = None
    for number in range(config.rounds + 1):
        with torch.no_grad():
            found = engine.decode(
                batches, config.nbest if number < config.rounds else 1, again=True
            )
        statistics = scorer(found)
        totals = statistics[where_true(run_starts(found.sentence))].sum(0)
        score = float(measure.smooth_score(totals))
        logger.info(
            "Tuning round %d of %d: tuning %s %.2f", number, config.rounds, measure.title, score
        )
        record(f"tuning/dev_{measure.title.lower()}", score)
        if score > best_score:
            best_score = score
            best = [weight.detach().clone() for weight in passes]
        if number == config.rounds:
            break
        latest = Pool.of(found, statistics)
        pool = latest if pool is None else pool | latest
        # The search's own weights are tuned to do their best with the features that it sees.
        for weights, prior in zip(own, priors, strict=True):
            seen = pool.features.index_select(1, model.weights.columns(weights.names))
            lists = replace(pool, features=seen)
            length = weights.names.index(LENGTH)
            with torch.enable_grad():
                weights.weight.data = optimize(
                    prior, lists, config.regularization, length, measure.log_score
                )
    for weight, kept in zip(passes, best, strict=True):
        weight.data = kept


def fit_lists(
    prior: Tensor,
    names: Sequence[str],
    lists: Lists,
    sources: Sequence[str],
    references: References,
    measure: TextMeasure,
    regularization: float,
) -> Tensor:
    """`optimize`, for lists of text."""
    entries = [(n, x) for n, options in enumerate(lists) if references[n] for x in options]
    features = prior.new_tensor([[x.features.get(name, 0) for name in names] for _, x in entries])
    rows = [n for n, _ in entries]
    texts = [x.text for _, x in entries]
    statistics = measure.statistics(
        [sources[n] for n in rows], texts, [references[n] for n in rows]
    )
    sentence = torch.tensor(rows, device=features.device)
    pool = Pool(positions(len(entries), sentence), sentence, features, statistics.to(prior))
    with torch.enable_grad():
        return optimize(prior, pool, regularization, names.index(LENGTH), measure.log_score)
