"""Training a translator: its foundation, then each component, then the weights."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
import xxhash
from torch import nn

from ebmt_torch.components.component import Component
from ebmt_torch.components.drafts import Drafts
from ebmt_torch.components.roles import ProposesCandidates
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import TextMeasure, measure_for, tuning_measure
from ebmt_torch.evaluation.results import translation_results
from ebmt_torch.evaluation.summary import novel_rows, unseen_rows
from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.systems.config import TranslatorConfig
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.language import Language
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.round_trip import changed_lines
from ebmt_torch.text.twins import twin_key
from ebmt_torch.training.alignment import aligned_corpus, fit_links, fit_text, kept_pairs
from ebmt_torch.training.drafts import fold_drafts
from ebmt_torch.training.final_pass import tune_final_pass
from ebmt_torch.training.finetuning import finetune, trainable_parts
from ebmt_torch.training.on_corpus import train_on_corpus, with_corrections
from ebmt_torch.training.resources import check_resources
from ebmt_torch.training.run import Run, Trained
from ebmt_torch.training.tuning import TuningConfig, tune

logger = logging.getLogger(__name__)

_HELD_OUT_SHARE = 0.05  # of the sources, that serve as dev if there is none
_HELD_OUT_MOST = 1000  # sources; more would only slow tuning
_WELL_WRITTEN = 99.5  # percent of the lines
_MOST_RETRAINED = 200_000  # pairs; a larger corpus takes its held-out ones back through `add`


def _fit_foundation(model: Translator, corpus: Pairs, run: Run) -> TrainingSet:
    foundation = model.foundation
    stages = run.stages
    bitext = fit_text(foundation, model.text, corpus, stages)
    source = foundation.source_language
    target = foundation.target_language
    links = fit_links(foundation, bitext, corpus, run.data, stages)
    aligned = aligned_corpus(bitext, links)

    def index() -> None:
        foundation.memory.fit(corpus, source.clean, bitext.rows)
        foundation.examples.fit_aligned(aligned, model.text.max_length)
        foundation.lexicon.fit(aligned, len(source.vocabulary), len(target.vocabulary))

    tables = nn.ModuleList([foundation.memory, foundation.examples, foundation.lexicon])
    stages.run("examples", tables, index, bitext, links)
    writer = foundation.writer
    most_words = run.data.config.sample_words
    writer.fit_habits(corpus, model.text)
    if target.orthography.capitalises and target.is_raw:
        inputs = bitext, links, most_words
        stages.run(
            "case", writer.cases, lambda: writer.fit_cases(bitext, aligned, most_words), *inputs
        )
    kept = kept_pairs(corpus, bitext)
    return TrainingSet(foundation, kept, bitext, aligned, run.data, stages, run.seed)


def _built(
    config: TranslatorConfig,
    text: TextConfig,
    corpus: Pairs,
    run: Run,
    tuned: Translator | None = None,
) -> tuple[Translator, TrainingSet]:
    """With all that is learned from the corpus. What tuning learns comes from `tuned`."""
    torch.manual_seed(run.seed)
    with run.device:
        model = Translator(config, text)
    foundation = model.foundation
    components = model.engine.components.values()
    prepare_encoders(model, run.seed)
    for component in components:
        component.prepare()
    with torch.no_grad():
        training = _fit_foundation(model, corpus, run)
        for name, component in model.engine.components.items():
            if tuned:
                component.refit(tuned.engine.components[name], training)
            else:
                training.fit(component)
        if tuned:
            for name, weights in model.passes.items():
                weights.load_state_dict(tuned.passes[name].state_dict())
        if offered := [foundation.phrase(x) for each in components for x in each.vocabulary()]:
            foundation.target_language.extend(offered)
            for component in components:
                component.update(foundation)
    return model.eval(), training


def _searching(model: Translator) -> list[Component]:
    """All components but that of the third pass."""
    proposer: object = model.engine.find(ProposesCandidates)
    return [x for x in model.engine.components.values() if x is not proposer]


def _search_key(model: Translator) -> tuple[Any, ...]:
    """A third pass has no part in the search, so a sweep over its settings shares those stages."""
    core = replace(model.config, of_component={})
    return core, model.foundation, _searching(model), model.weights, model.search_weights


def rebuilder(model: Translator, run: Run) -> Callable[[Pairs], Translator]:
    """Builds the tuned search of `model` from other pairs."""
    own = {x.name: model.config.of_component[x.name] for x in _searching(model)}
    config = replace(model.config, components=list(own), of_component=own)
    return lambda pairs: _built(config, model.text, pairs, run, model)[0]


@torch.no_grad()
def _fit_proposer(
    model: Translator, training: TrainingSet, corpus: Pairs, dev: Corpus | None, run: Run
) -> None:
    def drafts() -> list[Drafts]:
        sources = dev.sources if dev else []
        fit = rebuilder(model, run)
        return fold_drafts(model, corpus, sources, run, fit, _search_key(model))

    for proposer in model.engine.having(ProposesCandidates):
        torch.manual_seed(run.seed)
        proposer.fit_after_search(training, dev, drafts)


def _tune(model: Translator, corpus: Pairs, dev: Corpus, run: Run) -> None:
    tuning = run.tuning
    parses = run.data.config.parses
    inputs: tuple[Any, ...] = _search_key(model), dev, run.measure_key, parses and Path(parses)
    if tuning.rounds:
        # Without the later stages' settings, so that the key lacks them.
        rounds = TuningConfig(
            tuning.rounds, tuning.nbest, tuning.regularization, tuning.min_sentences
        )
        weights = nn.ModuleDict({name: x for name, x in model.passes.items() if name != "final"})
        measure = tuning_measure(run.measure, model.text.target.tag)
        run.stages.run(
            "tuning", weights, lambda: tune(model, dev, rounds, measure), *inputs, rounds
        )
    if tuning.on_corpus:
        train_on_corpus(model, corpus, dev, run, rebuilder(model, run), inputs)
    if tuning.epochs:
        parts = nn.ModuleDict({name: part for name, (part, _) in trainable_parts(model).items()})
        inputs += tuning, run.seed
        run.stages.run(
            "fine-tuning", parts, lambda: finetune(model, dev, tuning, run.seed), *inputs
        )


def _warn_of_overlap(part: Corpus, unseen: Sequence[int], name: str, remedy: str) -> None:
    if seen := len(part) - len(unseen):
        message = "%d of the %d %s sources are in the corpus, which inflates their score; %s"
        logger.warning(message, seen, len(part), name, remedy)


def _seen_outside_corpus(test: Corpus, dev: Corpus | None, run: Run) -> set[int]:
    """The rows whose source was tuned on, or whose reference is in the monolingual text."""
    tuned_on = set(map(twin_key, dev.sources if dev else ()))
    wanted = {twin_key(text) for texts in test.references for text in texts}
    modelled = wanted.intersection(map(twin_key, run.data.monolingual_lines()))
    return {
        row
        for row, (source, texts) in enumerate(zip(test.sources, test.references, strict=True))
        if twin_key(source) in tuned_on or not modelled.isdisjoint(map(twin_key, texts))
    }


def _described(part: Corpus | Pairs, unseen: Sequence[int] | None = None) -> dict[str, Any]:
    """The hash is of the pairs as they were read, and so the same for any file format."""
    digest = xxhash.xxh3_128()
    sides = part.references if isinstance(part, Corpus) else zip(part.targets)
    for source, references in zip(part.sources, sides, strict=True):
        digest.update("\t".join([source, *references, "\n"]).encode(errors="replace"))
    overlap = {} if unseen is None else {"in_train": len(part) - len(unseen)}
    return {"name": part.name, "pairs": len(part), "xxh3_128": digest.hexdigest(), **overlap}


def _written_back(model: Translator, corpus: Pairs) -> float:
    """The percentage of the targets that come back from their tokens as they were."""
    changed, count = changed_lines(model.foundation.target_language, corpus.targets)
    share = round(100 - 100 * len(changed) / count, 2)
    logger.info("Written back from their tokens: %.1f%% of %d target lines", share, count)
    if share < _WELL_WRITTEN:
        line, written = min(changed, key=lambda pair: len(pair[0]))
        logger.info("The others get the corpus's usual form; %r becomes %r", line, written)
    return share


def _dev_score(model: Translator, dev: Corpus, unseen: list[int], measure: TextMeasure) -> float:
    """Of the whole dev set, as `translate` gives it. Nothing else is called a dev score."""
    statistics = measure.statistics(dev.sources, model.translate(dev.sources), dev.references)
    if 0 < len(unseen) < len(dev):
        score = measure.score(statistics[unseen].sum(0))
        logger.info("dev %s without those in the corpus: %.2f", measure.title, score)
    return measure.score(statistics.sum(0))


def _with_held_out(model: Translator, corpus: Pairs, held: Pairs, run: Run) -> Translator:
    """The tuned system, with the pairs that served as dev back in it."""
    if len(corpus) <= _MOST_RETRAINED:
        return _built(model.config, model.text, corpus, run, model)[0]
    languages = model.foundation.source_language, model.foundation.target_language
    pairs = zip(held.sources, held.targets, strict=True)
    counts = Counter(x for x in pairs if all(map(Language.clean, languages, x)))
    filled = sorted(counts, key=counts.__getitem__)  # the last of a source wins
    add_pairs(model.engine, [x for x, _ in filled], [y for _, y in filled], None)
    model.foundation.writer.held_out = len(filled)
    return model


def _tuned(
    config: TranslatorConfig, text: TextConfig, corpus: Pairs, dev: Corpus | None, run: Run
) -> Trained:
    """With no dev set, a part of the corpus is held out for tuning."""
    measure = measure_for(run.measure, text.target.tag)
    rest = corpus
    held = None
    metric = f"dev {measure.title}"
    if dev is None:
        rest, held = corpus.hold_out(_HELD_OUT_SHARE, _HELD_OUT_MOST)
        if len(dev := held.by_source()) < run.tuning.min_sentences:
            logger.warning("The corpus is too small to hold out a dev set; weights are not tuned")
            model, training = _built(config, text, corpus, run)
            _fit_proposer(model, training, corpus, None, run)
            return Trained(model, metric, math.nan)
        logger.info("No dev set: tuning on %d held-out sentences, then adding them back", len(dev))
    model, training = _built(config, text, rest, run)
    unseen = unseen_rows(model, dev.sources)
    _warn_of_overlap(dev, unseen, "dev", "tuning leaves them out")
    proposers = model.engine.having(ProposesCandidates)
    if not proposers:
        del training  # it holds much memory
    if needs_tuning := all(each.needs_tuning for each in proposers):
        _tune(model, rest, dev.select(unseen), run)
    if proposers:
        _fit_proposer(model, training, rest, dev.select(unseen), run)
    if needs_tuning:
        tune_final_pass(model, dev.select(unseen), run)
    score = _dev_score(model, dev, unseen, measure)
    model = model if held is None else _with_held_out(model, corpus, held, run)
    return Trained(model, metric, score, facts={"dev": _described(dev, unseen)})


def train_translator(config: TranslatorConfig, run: Run) -> Trained:
    """Read the data, build and tune the system, and score it on the test set if there is one."""
    corpus, fold = run.data.cut(run.data.training_pairs())
    text = run.data.text_config(corpus)
    if fold is not None:
        run = replace(run, data=run.data.without(fold))
    data = run.data.in_languages(text)
    dev = data.dev_set()
    test = fold or data.corpus("test")
    run.check_languages((text.source.code, text.target.code))
    if dev is None and run.tuning.epochs:
        raise EbmtError("tuning.epochs needs a dev set of its own; give one with data.dev=FILE")
    config = with_corrections(config) if run.tuning.on_corpus else config
    check_resources(corpus, run)
    trained = _tuned(config, text, corpus, dev, run)
    model = cast(Translator, trained.model)
    facts = {"train": _described(corpus)} | trained.facts
    facts["train"]["written_back"] = _written_back(model, corpus)
    if test is None:
        return replace(trained, facts=facts)
    novel = novel_rows(model, test.sources)
    _warn_of_overlap(test, novel, "test", "a report also scores the others alone")
    facts["test"] = _described(test, novel)
    seen = set(range(len(test))).difference(novel) | _seen_outside_corpus(test, dev, run)
    results = translation_results(model, test, measure_for(run.measure, text.target.tag), seen)
    return replace(trained, test=results, facts=facts)
