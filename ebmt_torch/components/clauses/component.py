"""Relative clauses as options of a chart: found by the CRF, and translated by transduction."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.chart.component import Chart
from ebmt_torch.components.clauses.de_transducer import ClauseTransducer
from ebmt_torch.components.clauses.finder import ClauseConfig, ClauseFinder
from ebmt_torch.components.clauses.labels import (
    projected_labels,
    read_labelled,
    retokenize,
    tag_words,
)
from ebmt_torch.components.clauses.marks import Token, relativiser
from ebmt_torch.components.clauses.transduction import Transduction
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.models.transducers.word_transducers import WordTransducers
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, positions, take, where_true
from ebmt_torch.ops.segments import top_per_segment
from ebmt_torch.search.chart import sequences
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import COVER, FINISHED, PHRASE, PHRASES, Options
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.vocabulary import NONTERMINAL, NULL

logger = logging.getLogger(__name__)

_LEAST_PROB = 0.005  # a less likely clause is not offered to the decoder
_CANDIDATES = 8  # the most clauses that are offered for one sentence
_WIDEST_ITEM = 10  # words under one head; wider spans are joined from partial parses


@dataclass
class ClausesConfig:
    """The keys under `model.clauses`."""

    mode: str = "optional"
    parts: str = "both"  # what translates a clause's body and antecedent
    gains: str = "posterior"
    longest: int = 14  # the words a side of the pairs that the word transducers learn from
    beam: int = 4
    shipped: bool = True  # without labels, use the shipped tagger; or else learn from word links
    tagger: ClauseConfig = field(default_factory=ClauseConfig)

    def __post_init__(self) -> None:
        require_choice("clauses.mode", self.mode, ("optional", "forced", "off"))
        require_choice("clauses.parts", self.parts, ("both", "transducer", "hiero"))
        require_choice("clauses.gains", self.gains, ("posterior", "phi"))
        require_choice("clauses.longest", str(self.longest), list(map(str, range(1, 25))))
        require_at_least(1, **{"clauses.beam": self.beam})


@register("clauses")
class Clauses(Component):
    """Translates Chinese relative clauses with head transducers (Wang, Chang and Yu).

    A CRF finds each clause: a body, 的 and an antecedent. Its options say which of the two parts is
    written first, and which word stands between them.
    """

    Config = ClausesConfig
    thread_safe = inference_safe = runs_own_stages = True
    chart = Needs(Chart)
    weights: Mapping[str, float] = {
        "clauses": 0.0,
        "clause_chance": 3.0,
        "clause_log_chance": 0.5,
        "clause_transitions": 0.1,
        "antecedent_first": 3.0,
        "determiners": 0.0,
        "transduced_parts": -1.0,
        "transitions": 0.4,
        "insertions": -1.0,
        "partial_parses": -1.0,
    }
    learning_rates: ClassVar = {"clauses": 4}

    def __init__(self, config: ClausesConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.is_idle = text.source.code != "zh" or config.mode == "off"
        self.finder = ClauseFinder(
            replace(config.tagger, encoder=None) if self.is_idle else config.tagger
        )
        self.de_transducer = ClauseTransducer()
        self.word_transducers = WordTransducers()

    def fit(self, training: TrainingSet) -> None:
        config = self.config
        foundation = training.foundation
        stages = training.stages
        if self.is_idle:
            if config.mode != "off" and config.parts != "hiero":
                logger.warning("Clauses are found only in Chinese, so no transducer is trained")
            return
        path = training.data.config.clauses
        lines = training.data.lines(path)
        aligned = training.sample.aligned
        size = training.sample_size
        sides = aligned.source, aligned.target
        tokens = cache(lambda: list(map(tag_words, training.sample.source_sentences())))

        def fit_finder() -> None:
            if path:
                labelled = retokenize(read_labelled(lines, path)[0], foundation.source_language)
                self.finder.fit(labelled, labelled.sentences + tokens(), stages)
            else:
                self.finder.fit(projected_labels(tokens(), aligned.links), tokens(), stages)

        def fit_de() -> None:
            self.de_transducer.fit(aligned, self.locate(tokens(), certain=True)[0])

        def fit_words() -> None:
            aligner = foundation.aligner if config.gains == "posterior" else None
            self.word_transducers.fit(*sides, config.longest, aligner, *foundation.stems(*sides))

        if config.shipped and not path and config.tagger.suits_shipped:
            self.finder.use_shipped()
        else:
            stages.run("clause tagger", self.finder, fit_finder, foundation.examples, lines, size)
        located_by = self.finder, foundation.examples, size
        stages.run("clause transducer", self.de_transducer, fit_de, *located_by)
        if config.parts != "hiero":
            inputs = training.bitext, foundation.aligner, config.longest, config.gains, size
            stages.run("transducers", self.word_transducers, fit_words, *inputs)

    def locate(self, tokens: Sequence[Sequence[Token]], certain: bool) -> tuple[Tensor, Tensor]:
        """Clauses [N, 4] and their probabilities: the tagger's choice, or all likely candidates."""
        if certain:
            rows = [
                (n, *span) for n, spans in enumerate(self.finder.find(tokens)) for span in spans
            ]
            probs = self.de_transducer.log_prior.new_ones(len(rows))
        else:
            spans, probs = self.finder(tokens)
            best = top_per_segment(probs, spans[:, 0], _CANDIDATES)
            best = best[probs[best] >= _LEAST_PROB]
            rows = spans[best].tolist()
            probs = probs[best]
        found = [(n, a, relativiser(tokens[n], (a, b)) or 0, b) for n, a, b in rows]
        clauses = torch.tensor(found, dtype=torch.long, device=probs.device).view(-1, 4)
        return clauses[clauses[:, 2] > 0], probs[clauses[:, 2] > 0]

    def options(self, batch: Batch, options: Options) -> Options:
        """`options`, with those of the clauses. A forced clause has no others."""
        if self.is_idle:
            return options
        config = self.config
        inputs = batch.ids
        forced = self.config.mode == "forced"
        clauses, probs = self.locate(list(map(tag_words, batch.sentences)), forced)
        if not len(clauses) or not len(self.de_transducer.relativisers):
            return options
        regions = torch.cat([clauses[:, :3], clauses[:, [0, 2, 3]] + clauses.new_tensor([0, 1, 0])])
        parts = [self._admitted(inputs, options, clauses) if forced else options]
        if config.parts != "transducer":
            parts.append(self._around_de(inputs, clauses, probs, PHRASES))
        if config.parts != "hiero":
            single = options[where_true(options.spans[:, 0].diff()[:, 0] == 1)]
            search = Transduction(
                inputs, self.word_transducers, batch.foundation.lexicon, batch.weights, config.beam
            )
            parts.append(search.options(single, _room(inputs, regions).clamp(max=_WIDEST_ITEM)))
            parts.append(sequences(regions, FINISHED, COVER, "partial_parses"))
            parts.append(self._around_de(inputs, clauses, probs, COVER))
        return Options.cat(parts)

    def _around_de(self, inputs: Ragged, clauses: Tensor, probs: Tensor, kind: int) -> Options:
        """An option for each way through the transducer of 的. Its gaps are of this `kind`."""
        clause, choice, beta, log_probability = self.de_transducer(inputs, clauses)
        words = torch.cat([beta.new_tensor([NULL]), self.de_transducer.determiners])
        way, opening = expand(torch.where(beta < 0, len(words), 1))
        clause, choice, beta, log_probability = (
            take(x, way) for x in (clause, choice, beta, log_probability)
        )
        outputs = (
            self.de_transducer.relativisers[choice].wrap(NONTERMINAL, NONTERMINAL).wrap(NULL, NULL)
        )
        outputs.values[outputs.offsets[:-1]] = take(words, opening)
        sentence, start, de, end = take(clauses, clause).T
        body = torch.stack([start, de], 1)
        noun = torch.stack([de + 1, end], 1)
        swapped = (beta < 0)[:, None]
        gaps = torch.where(swapped, noun, body), torch.where(swapped, body, noun)
        labels = Labels.of(
            outputs.filter(outputs.values != NULL),
            determiners=opening > 0,
            clauses=1,
            clause_chance=take(probs, clause),
            clause_log_chance=take(probs, clause).log(),
            clause_transitions=log_probability,
            antecedent_first=beta < 0,
            transduced_parts=kind == COVER,
        )
        spans = torch.stack([torch.stack([start, end], 1), *gaps], 1)
        kinds = spans.new_tensor([PHRASE, kind, kind]).expand(len(spans), 3)
        return Options(sentence, spans, positions(len(spans), spans), labels, kinds)

    def _admitted(self, inputs: Ragged, options: Options, clauses: Tensor) -> Options:
        """Without the rules that would let a derivation go round a forced clause."""
        barred = _room(inputs, clauses[:, [0, 1, 3]]) > 0
        if self.config.parts != "transducer":  # no rule may read 的, so its clause must be used
            barred = torch.zeros_like(barred)
            barred[inputs.offsets[clauses[:, 0]] + clauses[:, 2]] = True
        passed = offsets_of(barred)[
            take(inputs.offsets, options.sentence)[:, None, None] + options.spans
        ]
        whole, first, second = passed.diff()[:, :, 0].T
        return options[where_true(whole == first + second)]


def _room(inputs: Ragged, regions: Tensor) -> Tensor:
    """[tokens]: how many words remain of the longest region (sentence, start, end) around each."""
    sentence, start, end = regions.T
    region, rank = expand(end - start)
    token = take(take(inputs.offsets, sentence) + start, region) + rank
    left = take(end - start, region) - rank
    return torch.zeros_like(inputs.values).scatter_reduce_(0, token, left, "amax")
