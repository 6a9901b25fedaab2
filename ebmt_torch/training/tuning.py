"""Tuning the log-linear weights by gradient on expected BLEU, over growing k-best lists.

Each round decodes dev, and adds its k-best lists to a *pool*. The softmax of the scores makes each
list a distribution. The BLEU of the statistics that are expected under it is smooth in the weights,
so L-BFGS can maximise it. Another measure, such as chrF, works in the same way.

In shapes, C counts candidates, F features, and K the *statistics* of a candidate, which are the
counts that a measure sums over a corpus. `sentence` [C] gives the list that each candidate is in.

BLEU's statistics are lengths and counts of n-grams. Say that a list has two candidates with the
probabilities 0.25 and 0.75, which match 2 and 6 words of the reference. Then 5 matches are
expected, and any change of the weights that favours the second raises that number.

A candidate's score is its features times the weights, which a `LogLinear` holds. A translator has
one to rank candidates, and may have another for its search; these are the `passes`. `Decoded` is
the search's candidates as tensors. Their tokens are a `Ragged`, a flat tensor of `values` that is
cut into rows, where `owner` gives each value's row. `take(a, i)` is `a[i]`.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import torch
from sacrebleu.metrics.bleu import BLEU
from torch import Tensor

from ebmt_torch.components.roles import Lists
from ebmt_torch.errors import require_at_least
from ebmt_torch.evaluation.measures import Bleu, References, TextMeasure
from ebmt_torch.evaluation.metrics import bleu_metric
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.bleu import bleu_statistics, log_bleu
from ebmt_torch.ops.growth import gpu_batch_factor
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
_LEAST_SPREAD = 0.3  # of a feature; one that hardly varies would else get a huge weight
_SCORED_PER_STEP = 8192  # candidates; their n-grams would else take most of training's memory
_WEIGHT_STEPS = 40  # of L-BFGS, for all weights
_LENGTH_STEPS = 10  # of L-BFGS, for the weight of the length alone


@dataclass
class TuningConfig:
    """The keys under `tuning.`."""

    rounds: int = 3  # of decoding dev and optimising the weights; 0 keeps the starting ones
    nbest: int = 60  # candidates of each sentence, in each round
    regularization: float = 2.0  # holds the weights near their starting values
    min_sentences: int = 20  # with fewer in dev, nothing is tuned
    epochs: int = 0  # of training the models behind the features by gradient, after the rounds
    learning_rate: float = 0.005  # of those epochs
    # What those epochs train; all, if empty. The parts are `weights`, `edit_costs`,
    # `source_collocations`, `target_collocations`, `voice`, `clauses` and the names of your
    # components.
    parts: list[str] = field(default_factory=list)
    on_corpus: bool = False  # after the rounds, train on sentences of the corpus too
    corpus_words: int = 500_000  # on about this many of its source words

    def __post_init__(self) -> None:
        require_at_least(0, rounds=self.rounds, regularization=self.regularization)
        require_at_least(0, epochs=self.epochs, learning_rate=self.learning_rate)
        require_at_least(1, nbest=self.nbest, min_sentences=self.min_sentences)
        require_at_least(1, corpus_words=self.corpus_words)


class DevScorer:
    """Gives the BLEU statistics of candidates from their tokens, without writing them as text.

    BLEU has its own tokeniser, whose tokens are called *units* here. Each word of the vocabulary,
    and each source word that could be copied, is *spelled* in units once. A candidate is then its
    words' spellings in a row.
    """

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
        unit_ids: dict[str, int] = {}

        def spell(text: str) -> list[int]:
            if metric.lowercase:
                text = text.lower()
            units = metric.tokenizer(text).split()
            return [unit_ids.setdefault(unit, len(unit_ids)) for unit in units]

        # The table of spellings has the vocabulary first, and then the words of each source.
        words = [language.orthography.forms.get(word, word) for word in language.vocabulary.words]
        self._source_starts = foundation.source_language.encode(sentences).offsets + len(words)
        for sentence in sentences:
            words += foundation.as_copied(sentence).surfaces
        self._spellings = Ragged.from_lists([spell(word) for word in words], model.device)

        # References are cut into the model's tokens first, as candidates are.
        spelled_references = []
        for reference in chain.from_iterable(references):
            spelled = []
            for token in language.tokenize(reference).surfaces:
                spelled += spell(token)
            spelled_references.append(spelled)
        self._references = Ragged.from_lists(spelled_references, model.device)
        reference_counts = self._source_starts.new_tensor([len(texts) for texts in references])
        self._reference_sentence = torch.repeat_interleave(reference_counts)

    def __call__(self, decoded: Decoded) -> Tensor:
        """Gives the statistics [C, 10]."""
        step = _SCORED_PER_STEP * gpu_batch_factor(decoded.sentence.device)
        parts = positions(len(decoded), decoded.sentence).split(step)
        return torch.cat([self._statistics(decoded[rows]) for rows in parts])

    def _statistics(self, decoded: Decoded) -> Tensor:
        # A token packs two numbers. The first is the source position that it copies, counted from
        # 1, or 0 if it is no copy. The second is a word's id.
        position, word = unpack(decoded.outputs.values)
        sentence_of_token = take(decoded.sentence, decoded.outputs.owner)
        copied_word = take(self._source_starts, sentence_of_token) + position - 1
        spelling_rows = torch.where(position > 0, copied_word, word)
        units = decoded.outputs.with_values(spelling_rows).substitute(self._spellings)
        return bleu_statistics(units, decoded.sentence, self._references, self._reference_sentence)


def _scorer(
    model: Translator, sentences: Sequence[Sentence], references: References, measure: TextMeasure
) -> Callable[[Decoded], Tensor]:
    """Gives a function from candidates to their statistics [C, K]."""
    if isinstance(measure, Bleu) and measure.metric.lowercase:  # only this needs no written text
        return DevScorer(model, sentences, references, measure.metric)

    def statistics_of_texts(decoded: Decoded) -> Tensor:
        rows = decoded.sentence.tolist()
        texts = model.foundation.write(decoded, sentences)
        row_sources = [sentences[row].text for row in rows]
        row_references = [references[row] for row in rows]
        return measure.statistics(row_sources, texts, row_references).to(decoded.features)

    return statistics_of_texts


@dataclass(frozen=True)
class Pool:
    """The distinct candidates of all rounds so far."""

    key: Tensor  # [C]: equal for candidates that count as the same
    sentence: Tensor  # [C]
    features: Tensor  # [C, F]
    statistics: Tensor  # [C, K]

    @staticmethod
    def of(decoded: Decoded, statistics: Tensor) -> "Pool":
        # The same words by another derivation have other features, and count as another entry.
        feature_sum = (decoded.features.sum(1) * 100).round().long()
        key = hash_columns(decoded.sentence, hash_rows(decoded.outputs), feature_sum)
        return Pool(key, decoded.sentence, decoded.features, statistics)

    def __or__(self, other: "Pool") -> "Pool":
        """Gives the candidates of both, each once."""
        key = torch.cat([self.key, other.key])
        distinct = first_occurrences(key)
        return Pool(
            take(key, distinct),
            take(torch.cat([self.sentence, other.sentence]), distinct),
            take(torch.cat([self.features, other.features]), distinct),
            take(torch.cat([self.statistics, other.statistics]), distinct),
        )


def expected_log_score(
    scores: Tensor, sentence: Tensor, statistics: Tensor, log_score: LogScore = log_bleu
) -> Tensor:
    """Gives the log score of the statistics to expect if each list is drawn from its softmax."""
    list_count = int(sentence.max()) + 1
    probs = segment_log_softmax(scores, sentence, list_count).exp()  # [C]
    with torch.autocast(scores.device.type, enabled=False):  # half precision cannot hold the sums
        return log_score(probs @ statistics.to(probs.dtype))


def deviations(features: Tensor, sentence: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Gives the features less their mean in each list [C, F], and the spread of those [F].

    `sizes` has the length of each list. The spread is the root mean square.
    """
    means = segment_sum(features, sentence, len(sizes)) / sizes.clamp(min=1)[:, None]
    centred = features - means[sentence]
    spread = centred.square().mean(0).sqrt()
    return centred, spread.clamp(min=_LEAST_SPREAD)


def optimize(
    prior: Tensor, lists: Pool, regularization: float, length: int, log_score: LogScore = log_bleu
) -> Tensor:
    """Gives the weights [F] with the best expected score on fixed lists.

    A dev set is small, so penalties hold the weights near `prior` and keep each list's softmax
    flat. But translation takes only the best candidate, whose length may differ from the expected
    length under a flat softmax. So the weight of the feature in column `length`, which counts
    words, is then fitted again, with the scores scaled up until the best candidate dominates.
    """

    def expected(scores: Tensor) -> Tensor:
        return expected_log_score(scores, lists.sentence, lists.statistics, log_score)

    sizes = torch.bincount(lists.sentence)
    list_count = len(sizes)
    # The optimiser sees every feature with a spread of 1, so that one penalty suits all weights.
    centred, spread = deviations(lists.features, lists.sentence, sizes)
    scaled_features = (centred / spread).T.contiguous()  # [F, C]
    scaled_prior = prior * spread
    scaled_weight = scaled_prior.clone().requires_grad_()

    def loss() -> Iterator[Tensor]:  # `minimize` sums what this yields
        scores = scaled_weight @ scaled_features
        distance_from_prior = (scaled_weight - scaled_prior).square().sum()
        penalty = distance_from_prior + scores.square().mean()  # small scores make a flat list
        yield 100 * (regularization * penalty / list_count - expected(scores))

    minimize([scaled_weight], loss, _WEIGHT_STEPS)
    weight = scaled_weight.detach() / spread

    flat_scores = centred @ weight
    score_spread = flat_scores.square().mean().sqrt().clamp(min=1e-6)
    sharpness = _LENGTH_SHARPNESS / score_spread
    word_bonus = weight.new_zeros(1).requires_grad_()

    def length_loss() -> Iterator[Tensor]:
        sharp_scores = sharpness * flat_scores + word_bonus * centred[:, length]
        penalty = word_bonus.square().sum() / 10
        yield 100 * (penalty / list_count - expected(sharp_scores))

    minimize([word_bonus], length_loss, _LENGTH_STEPS)
    weight[length] += word_bonus.detach()[0] / sharpness
    return weight


def tunable(
    model: Translator, sources: Sequence[str], references: Sequence[Sequence[str]]
) -> tuple[list[Sentence], list[Sequence[str]]]:
    """Gives the lines that are one sentence and have a reference, and their references."""
    segments = model.engine.segment(sources)
    rows = [row for row, line in enumerate(segments) if len(line) == 1 and references[row]]
    return [segments[row][0] for row in rows], [references[row] for row in rows]


def _copies(passes: Sequence[LogLinear]) -> list[Tensor]:
    return [weights.weight.detach().clone() for weights in passes]


def tune(model: Translator, dev: Corpus, config: TuningConfig, measure: TextMeasure) -> None:
    """Decodes, pools the lists, optimises, and repeats. Keeps the weights that decoded best."""
    sentences, references = tunable(model, dev.sources, dev.references)
    if len(sentences) < config.min_sentences:
        logger.warning(
            "Only %d dev sentences can be tuned on; the weights stay as they are", len(sentences)
        )
        return
    scorer = _scorer(model, sentences, references, measure)
    engine = model.engine
    batches = engine.batches(sentences)
    passes = [model.weights]
    if model.search_weights is not model.weights:
        passes.append(model.search_weights)
    priors = _copies(passes)
    best_weights = priors
    best_score = -1.0
    best_round = 0
    pool = None
    for number in range(config.rounds + 1):
        is_last = number == config.rounds  # this one only scores the weights of the round before
        with torch.no_grad():
            decoded = engine.decode(batches, 1 if is_last else config.nbest, again=True)
        statistics = scorer(decoded)
        first_of_each_list = where_true(run_starts(decoded.sentence))
        score = float(measure.smooth_score(statistics[first_of_each_list].sum(0)))
        logger.info(
            "Tuning round %d of %d: tuning %s %.2f", number, config.rounds, measure.title, score
        )
        record(f"tuning/dev_{measure.title.lower()}", score)
        if score > best_score:
            best_score = score
            best_round = number
            best_weights = _copies(passes)
        if is_last:
            break

        latest = Pool.of(decoded, statistics)
        pool = latest if pool is None else pool | latest
        # Each set of weights is tuned on the same pool, but only with its own features' columns.
        for weights, prior in zip(passes, priors, strict=True):
            columns = model.weights.columns(weights.names)
            lists = replace(pool, features=pool.features.index_select(1, columns))
            length = weights.names.index(LENGTH)
            with torch.enable_grad():
                weights.weight.data = optimize(
                    prior, lists, config.regularization, length, measure.log_score
                )
    logger.info("The weights of round %d are kept", best_round)
    for weights, best in zip(passes, best_weights, strict=True):
        weights.weight.data = best


def fit_lists(
    prior: Tensor,
    names: Sequence[str],
    lists: Lists,
    sources: Sequence[str],
    references: References,
    measure: TextMeasure,
    regularization: float,
) -> Tensor:
    """Does what `optimize` does for n-best lists of text. `names` are the features of `prior`."""
    rows = []  # for each candidate, the list that it is in
    texts = []
    feature_rows = []
    for row, translations in enumerate(lists):
        if not references[row]:
            continue
        for translation in translations:
            rows.append(row)
            texts.append(translation.text)
            feature_rows.append([translation.features.get(name, 0) for name in names])
    features = prior.new_tensor(feature_rows)
    row_sources = [sources[row] for row in rows]
    row_references = [references[row] for row in rows]
    statistics = measure.statistics(row_sources, texts, row_references)

    sentence = torch.tensor(rows, device=features.device)
    keys = positions(len(rows), sentence)  # all candidates count as distinct
    pool = Pool(keys, sentence, features, statistics.to(prior))
    with torch.enable_grad():
        return optimize(prior, pool, regularization, names.index(LENGTH), measure.log_score)
