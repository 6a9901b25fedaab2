"""Relative clauses as options of a chart: found by the CRF, and translated by transduction.

A Chinese relative clause is a *body*, 的 and the *antecedent*, which is the noun that it describes:
妈妈写 的 书 is "mother wrote", "that", "book". A CRF tagger finds such spans. Each then gets
*options*, which are translations that the search may use for it. They have a gap for each of the
two parts, as in "the [书] that [妈妈写]", and differ in the order and in the *relativiser*, here
"that".

The chart's ordinary rules fill the gaps, or else *head transducers* do. Those are small automata
that translate a head word, and put the translations of its dependents on its left or right.
"""

# A tensor of clauses is [N, 4]: the sentence, the start, the position of 的, and the end. An
# option's `spans` [3, 2] are its own and those of its two gaps, and its label has its words and
# features. Each span has a kind, or nonterminal symbol, and a gap takes only what has its kind:
# PHRASE is one rule's translation, PHRASES a row of those, FINISHED a transducer's parse, and COVER
# a row of such parses. A `Ragged` is a flat tensor of `values` that is cut into rows, which start
# at its `offsets`. `take(a, i)` is `a[i]`, and `expand([2, 1])` gives the indices of two nested
# loops, [0, 0, 1] and [0, 1, 0].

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

    # `optional`, `forced` or `off`. The search may not go round a forced clause.
    mode: str = "optional"
    parts: str = "both"  # what translates a clause's parts: `transducer`, `hiero` or `both`
    gains: str = "posterior"  # what pairs words for the transducers: the aligner, or else phi
    longest: int = 14  # the word transducers learn from pairs of up to this many words a side
    beam: int = 4  # the items that the transducers keep for a span
    shipped: bool = True  # without labels, use the shipped tagger; or else learn from word links
    tagger: ClauseConfig = field(default_factory=ClauseConfig)

    def __post_init__(self) -> None:
        require_choice("clauses.mode", self.mode, ("optional", "forced", "off"))
        require_choice("clauses.parts", self.parts, ("both", "transducer", "hiero"))
        require_choice("clauses.gains", self.gains, ("posterior", "phi"))
        require_choice("clauses.longest", str(self.longest), [str(x) for x in range(1, 25)])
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
        "clauses": 0.0,  # clauses translated as such
        "clause_chance": 3.0,  # the tagger's probability of each, not as a logarithm
        "clause_log_chance": 0.5,  # its logarithm
        "clause_transitions": 0.1,  # the probability of the transducer of 的
        "antecedent_first": 3.0,  # nouns put before their clause
        "determiners": 0.0,  # determiners added
        "transduced_parts": -1.0,  # clauses whose words go through head transducers
        "transitions": 0.4,  # the score of those transducers
        "insertions": -1.0,  # words that they add
        "partial_parses": -1.0,  # joins of their partial parses
    }
    learning_rates: ClassVar = {"clauses": 4}

    def __init__(self, config: ClausesConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.is_idle = text.source.code != "zh" or config.mode == "off"
        tagger_config = config.tagger
        if self.is_idle:  # so that no encoder is loaded for nothing
            tagger_config = replace(tagger_config, encoder=None)
        self.finder = ClauseFinder(tagger_config)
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
        labels_path = training.data.config.clauses
        lines = training.data.lines(labels_path)
        aligned = training.sample.aligned
        examples = foundation.examples
        size = training.sample_size

        @cache  # it is not needed at all if the stages are cached
        def tagged_sources() -> list[list[Token]]:
            return [tag_words(sentence) for sentence in training.sample.source_sentences()]

        def fit_finder() -> None:
            if labels_path:
                labelled, _ = read_labelled(lines, labels_path)
                labelled = retokenize(labelled, foundation.source_language)
                self.finder.fit(labelled, labelled.sentences + tagged_sources(), stages)
            else:
                labelled = projected_labels(tagged_sources(), aligned.links)
                self.finder.fit(labelled, tagged_sources(), stages)

        def fit_de() -> None:
            clauses, _ = self.locate(tagged_sources(), certain=True)
            self.de_transducer.fit(aligned, clauses)

        def fit_words() -> None:
            aligner = foundation.aligner if config.gains == "posterior" else None
            source_stems, target_stems = foundation.stems(aligned.source, aligned.target)
            self.word_transducers.fit(
                aligned.source, aligned.target, config.longest, aligner, source_stems, target_stems
            )

        # `run` takes a name, the module to train and how, and then all that the result depends on.
        if config.shipped and not labels_path and config.tagger.suits_shipped:
            self.finder.use_shipped()
        else:
            stages.run("clause tagger", self.finder, fit_finder, examples, lines, size)
        stages.run("clause transducer", self.de_transducer, fit_de, self.finder, examples, size)
        if config.parts != "hiero":
            stages.run(
                "transducers",
                self.word_transducers,
                fit_words,
                training.bitext,
                foundation.aligner,
                config.longest,
                config.gains,
                size,
            )

    def locate(self, tokens: Sequence[Sequence[Token]], certain: bool) -> tuple[Tensor, Tensor]:
        """Clauses [N, 4] and their probabilities: the tagger's choice, or all likely candidates."""
        if certain:
            spans = []
            for sentence, chosen in enumerate(self.finder.find(tokens)):
                spans += [(sentence, start, end) for start, end in chosen]
            probs = self.de_transducer.log_prior.new_ones(len(spans))
        else:
            candidates, probs = self.finder(tokens)
            best = top_per_segment(probs, candidates[:, 0], _CANDIDATES)
            best = best[probs[best] >= _LEAST_PROB]
            spans = candidates[best].tolist()
            probs = probs[best]
        rows = []
        for sentence, start, end in spans:
            de = relativiser(tokens[sentence], (start, end))
            rows.append((sentence, start, -1 if de is None else de, end))
        clauses = torch.tensor(rows, dtype=torch.long, device=probs.device).view(-1, 4)
        has_de = clauses[:, 2] >= 0
        return clauses[has_de], probs[has_de]

    def options(self, batch: Batch, options: Options) -> Options:
        """Add the options of the clauses. If they are forced, drop the options that avoid them."""
        if self.is_idle:
            return options
        config = self.config
        inputs = batch.ids
        is_forced = config.mode == "forced"
        tokens = [tag_words(sentence) for sentence in batch.sentences]
        clauses, probs = self.locate(tokens, certain=is_forced)
        if not len(clauses) or not len(self.de_transducer.relativisers):
            return options
        all_options = [self._admitted(inputs, options, clauses) if is_forced else options]
        if config.parts != "transducer":  # the chart's rules translate the two parts
            all_options.append(self._around_de(inputs, clauses, probs, PHRASES))
        if config.parts != "hiero":  # the transducers of their words do
            regions = _bodies_and_antecedents(clauses)
            widths = options.spans[:, 0].diff()[:, 0]
            single_words = options[where_true(widths == 1)]
            transduction = Transduction(
                inputs, self.word_transducers, batch.foundation.lexicon, batch.weights, config.beam
            )
            room = _room(inputs, regions).clamp(max=_WIDEST_ITEM)
            all_options.append(transduction.options(single_words, room))
            # A row of finished parses covers a part for which there is no single one.
            all_options.append(sequences(regions, FINISHED, COVER, "partial_parses"))
            all_options.append(self._around_de(inputs, clauses, probs, COVER))
        return Options.cat(all_options)

    def _around_de(self, inputs: Ragged, clauses: Tensor, probs: Tensor, kind: int) -> Options:
        """An option for each way through the transducer of 的. Its gaps are of this `kind`."""
        transducer = self.de_transducer
        ways = transducer(inputs, clauses)

        # An antecedent that is written first may get a determiner. Opening 0 is for none.
        opening_words = torch.cat([ways.beta.new_tensor([NULL]), transducer.determiners])
        way, opening = expand(torch.where(ways.beta < 0, len(opening_words), 1))
        clause = take(ways.clause, way)
        antecedent_first = take(ways.beta, way) < 0

        # Each output starts as NULL, a gap, the relativiser, a gap and NULL. The determiner takes
        # the place of the first NULL, and the NULLs that remain are then taken out.
        outputs = transducer.relativisers[take(ways.relativiser, way)]
        outputs = outputs.wrap(NONTERMINAL, NONTERMINAL).wrap(NULL, NULL)
        outputs.values[outputs.offsets[:-1]] = take(opening_words, opening)
        labels = Labels.of(
            outputs.filter(outputs.values != NULL),
            determiners=opening > 0,
            clauses=1,
            clause_chance=take(probs, clause),
            clause_log_chance=take(probs, clause).log(),
            clause_transitions=take(ways.log_probability, way),
            antecedent_first=antecedent_first,
            transduced_parts=kind == COVER,
        )

        sentence, start, de, end = take(clauses, clause).T
        whole = torch.stack([start, end], 1)
        body = torch.stack([start, de], 1)
        antecedent = torch.stack([de + 1, end], 1)
        is_swapped = antecedent_first[:, None]
        first_gap = torch.where(is_swapped, antecedent, body)
        second_gap = torch.where(is_swapped, body, antecedent)
        spans = torch.stack([whole, first_gap, second_gap], 1)  # [options, 3, 2]
        kinds = spans.new_tensor([PHRASE, kind, kind]).expand(len(spans), 3)
        return Options(sentence, spans, positions(len(spans), spans), labels, kinds)

    def _admitted(self, inputs: Ragged, options: Options, clauses: Tensor) -> Options:
        """The options, without those that would let a derivation go round a forced clause."""
        if self.config.parts == "transducer":  # no rule may read any word of a clause
            is_barred = _room(inputs, clauses[:, [0, 1, 3]]) > 0
        else:  # no rule may read its 的, so that the clause's option must be used
            is_barred = torch.zeros_like(inputs.values, dtype=torch.bool)
            is_barred[inputs.offsets[clauses[:, 0]] + clauses[:, 2]] = True
        barred_before = offsets_of(is_barred)  # [tokens + 1]: a running count
        sentence_start = take(inputs.offsets, options.sentence)
        barred_at_edges = barred_before[sentence_start[:, None, None] + options.spans]  # [O, 3, 2]
        in_whole, in_first_gap, in_second_gap = barred_at_edges.diff()[:, :, 0].T
        # An option may stay if all its barred words lie in its gaps.
        return options[where_true(in_whole == in_first_gap + in_second_gap)]


def _bodies_and_antecedents(clauses: Tensor) -> Tensor:
    """[2 N, 3]: the sentence, start and end of each clause's body, and then of each antecedent."""
    bodies = clauses[:, :3]
    antecedents = clauses[:, [0, 2, 3]] + clauses.new_tensor([0, 1, 0])  # they start after 的
    return torch.cat([bodies, antecedents])


def _room(inputs: Ragged, regions: Tensor) -> Tensor:
    """[tokens]: the most words from each token to the end of a region around it; 0 outside all.

    `regions` [N, 3] are a sentence, a start and an end.
    """
    sentence, start, end = regions.T
    widths = end - start
    region, rank = expand(widths)
    first_token = take(inputs.offsets, sentence) + start
    token = take(first_token, region) + rank
    remaining = take(widths, region) - rank
    return torch.zeros_like(inputs.values).scatter_reduce_(0, token, remaining, "amax")
