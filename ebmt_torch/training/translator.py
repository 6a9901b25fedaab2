"""Training a translator: its foundation, then each component, then the weights.

Start at `train_translator`, at the end. Training takes these steps:

1. Fit the *foundation*, which all components share: tokens, word links, a lexicon, the pairs as
   text (the *memory*), and the pairs as linked word ids (the *examples*).
2. Fit each *component*, such as the rules or the language model, to a `TrainingSet` made from that.
3. Tune the weights of the components' features on dev.
4. Train the *proposer*, if there is one. That is a component, such as a neural network, that makes
   a *final pass* over the search's n-best lists. It may learn from *drafts*, which are the search's
   translations of corpus sentences that were held back from it.

With no dev set, 5% of the sources are held out for tuning, and put back at the end. `Pairs` is a
training corpus, and a `Corpus` is a dev or test set, which may have several references for a
source. A `Run` has the data, the device and the settings.

Most steps are cached stages. `stages.run(name, result, action, *inputs)` calls `action` to fill in
the module `result`, unless the cache has it under a key that is made from the `inputs`.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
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
from ebmt_torch.io.data import Data
from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.systems.config import TranslatorConfig
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus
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
_WELL_WRITTEN = 99.5  # if a smaller percentage of lines detokenise unchanged, the log shows one
_MOST_RETRAINED = 200_000  # pairs; a larger system is not rebuilt, but has its held-out ones added


def _fit_foundation(model: Translator, corpus: Pairs, run: Run) -> TrainingSet:
    """Fits what all components share, and gives the corpus as they will learn from it."""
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

    # The writer turns tokens back into text, with the corpus's typography and capital letters.
    writer = foundation.writer
    most_words = run.data.config.sample_words
    writer.fit_habits(corpus, model.text)

    def fit_cases() -> None:
        writer.fit_cases(bitext, aligned, most_words)

    if target.orthography.capitalises and target.is_raw:
        stages.run("case", writer.cases, fit_cases, bitext, links, most_words)
    kept = kept_pairs(corpus, bitext)
    return TrainingSet(foundation, kept, bitext, aligned, run.data, stages, run.seed)


def _add_offered_words(model: Translator) -> None:
    """Adds to the target's vocabulary what components want to write, though the corpus lacks it."""
    foundation = model.foundation
    components = model.engine.components.values()
    phrases = []
    for component in components:
        phrases += [foundation.phrase(text) for text in component.vocabulary()]
    if phrases:
        foundation.target_language.extend(phrases)
        for component in components:
            component.update(foundation)


def _built(
    config: TranslatorConfig,
    text: TextConfig,
    corpus: Pairs,
    run: Run,
    tuned: Translator | None = None,
) -> tuple[Translator, TrainingSet]:
    """Builds a translator from a corpus. What tuning would learn is copied from `tuned`, if any."""
    torch.manual_seed(run.seed)
    with run.device:
        model = Translator(config, text)
    components = model.engine.components
    prepare_encoders(model, run.seed)
    for component in components.values():
        component.prepare()
    with torch.no_grad():
        training = _fit_foundation(model, corpus, run)
        if tuned is None:
            for component in components.values():
                training.fit(component)
        else:
            for name, component in components.items():
                component.refit(tuned.engine.components[name], training)
            for name, weights in model.passes.items():
                weights.load_state_dict(tuned.passes[name].state_dict())
        _add_offered_words(model)
    return model.eval(), training


def _search_components(model: Translator) -> list[Component]:
    """Gives all components but that of the final pass."""
    engine = model.engine
    proposer: object = engine.find(ProposesCandidates)
    return [component for component in engine.components.values() if component is not proposer]


def _search_key(model: Translator) -> tuple[Any, ...]:
    """Gives what stands for the model's search in a stage's key.

    The final pass is left out, so that a sweep over its settings shares those stages.
    """
    core = replace(model.config, of_component={})
    return (core, model.foundation, _search_components(model), model.weights, model.search_weights)


def rebuilder(model: Translator, run: Run) -> Callable[[Pairs], Translator]:
    """Gives a function that builds the tuned search of `model` from other pairs."""
    names = [component.name for component in _search_components(model)]
    configs = {name: model.config.of_component[name] for name in names}
    config = replace(model.config, components=list(configs), of_component=configs)

    def rebuild(pairs: Pairs) -> Translator:
        rebuilt, _ = _built(config, model.text, pairs, run, tuned=model)
        return rebuilt

    return rebuild


@torch.no_grad()
def _fit_proposer(
    model: Translator, training: TrainingSet, corpus: Pairs, dev: Corpus | None, run: Run
) -> None:
    """Trains the component of the final pass, which may ask for the search's own translations."""

    def drafts() -> list[Drafts]:
        sources = dev.sources if dev else []
        fit = rebuilder(model, run)
        return fold_drafts(model, corpus, sources, run, fit, _search_key(model))

    for proposer in model.engine.having(ProposesCandidates):
        torch.manual_seed(run.seed)
        proposer.fit_after_search(training, dev, drafts)


def _tune(model: Translator, corpus: Pairs, dev: Corpus, run: Run) -> None:
    """Tunes the search on dev, trains it on the corpus and fine-tunes it, as far as `run` asks."""
    tuning = run.tuning
    parses = Path(run.data.config.parses) if run.data.config.parses else None
    inputs = (_search_key(model), dev, run.measure_key, parses)
    if tuning.rounds:
        # Without the later stages' settings, so that the key lacks them.
        config = TuningConfig(
            tuning.rounds, tuning.nbest, tuning.regularization, tuning.min_sentences
        )
        passes = {name: weights for name, weights in model.passes.items() if name != "final"}
        measure = tuning_measure(run.measure, model.text.target.tag)

        def tune_weights() -> None:
            tune(model, dev, config, measure)

        run.stages.run("tuning", nn.ModuleDict(passes), tune_weights, *inputs, config)
    if tuning.on_corpus:
        train_on_corpus(model, corpus, dev, run, rebuilder(model, run), inputs)
    if tuning.epochs:
        parts = nn.ModuleDict({name: part.module for name, part in trainable_parts(model).items()})

        def finetune_parts() -> None:
            finetune(model, dev, tuning, run.seed)

        run.stages.run("fine-tuning", parts, finetune_parts, *inputs, tuning, run.seed)


def _warn_of_overlap(part: Corpus, unseen: Sequence[int], name: str, remedy: str) -> None:
    seen_count = len(part) - len(unseen)
    if seen_count:
        message = "%d of the %d %s sources are in the corpus, which inflates their score; %s"
        logger.warning(message, seen_count, len(part), name, remedy)


def _seen_outside_corpus(test: Corpus, dev: Corpus | None, run: Run) -> set[int]:
    """Gives the test rows whose source was tuned on, or whose reference is in the extra data.

    Texts that differ only in case, spaces or punctuation are *twins*, and count as the same.
    """
    dev_sources = dev.sources if dev else []
    tuned_on = {twin_key(source) for source in dev_sources}
    all_references: set[int] = set()
    for references in test.references:
        all_references.update(twin_key(text) for text in references)
    monolingual = (twin_key(line) for line in run.data.monolingual_lines())  # too many to keep
    in_other_text = all_references.intersection(monolingual)
    synthetic = run.data.synthetic_pairs
    if synthetic:
        in_other_text |= all_references.intersection(map(twin_key, synthetic.targets))

    seen = set()
    for row, (source, references) in enumerate(zip(test.sources, test.references, strict=True)):
        has_seen_reference = any(twin_key(text) in in_other_text for text in references)
        if twin_key(source) in tuned_on or has_seen_reference:
            seen.add(row)
    return seen


def _described(part: Corpus | Pairs, unseen: Sequence[int] | None = None) -> dict[str, Any]:
    """Gives a set's name, size and hash for the run's record, and its overlap with the corpus.

    The hash is of the pairs as they were read, and so the same for any file format.
    """
    all_references: Iterable[Sequence[str]]
    if isinstance(part, Corpus):
        all_references = part.references
    else:
        all_references = ([target] for target in part.targets)
    digest = xxhash.xxh3_128()
    for source, references in zip(part.sources, all_references, strict=True):
        line = "\t".join([source, *references, "\n"])
        digest.update(line.encode(errors="replace"))
    facts = {"name": part.name, "pairs": len(part), "xxh3_128": digest.hexdigest()}
    if unseen is not None:
        facts["in_train"] = len(part) - len(unseen)
    return facts


def _written_back(model: Translator, corpus: Pairs) -> float:
    """Gives the percentage of the targets that come back from their tokens as they were."""
    changed, count = changed_lines(model.foundation.target_language, corpus.targets)
    percent = round(100 - 100 * len(changed) / count, 2)
    logger.info(
        "Tokenising and rejoining keeps %.1f%% of %d target lines as they are", percent, count
    )
    if percent < _WELL_WRITTEN:
        shortest, written = min(changed, key=lambda pair: len(pair[0]))
        logger.info("The others get the corpus's usual form; %r becomes %r", shortest, written)
    return percent


def _dev_score(model: Translator, dev: Corpus, unseen: list[int], measure: TextMeasure) -> float:
    """Scores the output of `translate` on all of dev. Tuning's own scores cover only a part."""
    translations = model.translate(dev.sources)
    statistics = measure.statistics(dev.sources, translations, dev.references)
    if 0 < len(unseen) < len(dev):
        score = measure.score(statistics[unseen].sum(0))
        logger.info("dev %s without those in the corpus: %.2f", measure.title, score)
    return measure.score(statistics.sum(0))


def _with_held_out(model: Translator, corpus: Pairs, held: Pairs, run: Run) -> Translator:
    """Gives the tuned system, with the pairs that served as dev back in it."""
    if len(corpus) <= _MOST_RETRAINED:
        rebuilt, _ = _built(model.config, model.text, corpus, run, tuned=model)
        return rebuilt
    foundation = model.foundation
    counts: Counter[tuple[str, str]] = Counter()
    for source, target in zip(held.sources, held.targets, strict=True):
        if foundation.source_language.clean(source) and foundation.target_language.clean(target):
            counts[source, target] += 1
    # The last pair of a source overrules the others, so the commonest goes last.
    pairs = sorted(counts, key=lambda pair: counts[pair])
    sources = [source for source, _ in pairs]
    targets = [target for _, target in pairs]
    add_pairs(model.engine, sources, targets, None)
    foundation.writer.held_out = len(pairs)  # so that they do not count as a user's additions
    return model


def _tuned(
    config: TranslatorConfig, text: TextConfig, corpus: Pairs, dev: Corpus | None, run: Run
) -> Trained:
    """Builds and tunes a system. With no dev set, a part of the corpus is held out for tuning."""
    measure = measure_for(run.measure, text.target.tag)
    metric = f"dev {measure.title}"
    rest = corpus
    held = None
    if dev is None:
        rest, held = corpus.hold_out(_HELD_OUT_SHARE, _HELD_OUT_MOST)
        dev = held.by_source()
        if len(dev) < run.tuning.min_sentences:
            logger.warning("The corpus is too small to hold out a dev set; weights are not tuned")
            model, training = _built(config, text, corpus, run)
            _fit_proposer(model, training, corpus, None, run)
            return Trained(model, metric, math.nan)
        logger.info("No dev set: tuning on %d held-out sentences, then adding them back", len(dev))

    model, training = _built(config, text, rest, run)
    unseen = unseen_rows(model, dev.sources)
    _warn_of_overlap(dev, unseen, "dev", "tuning leaves them out")
    unseen_dev = dev.select(unseen)
    proposers = model.engine.having(ProposesCandidates)
    if not proposers:
        del training  # it holds much memory
    needs_tuning = all(proposer.needs_tuning for proposer in proposers)  # true if there is none
    if needs_tuning:
        _tune(model, rest, unseen_dev, run)
    if proposers:
        _fit_proposer(model, training, rest, unseen_dev, run)
    if needs_tuning:
        tune_final_pass(model, unseen_dev, run)

    score = _dev_score(model, dev, unseen, measure)
    if held is not None:
        model = _with_held_out(model, corpus, held, run)
    return Trained(model, metric, score, facts={"dev": _described(dev, unseen)})


def _check_synthetic(config: TranslatorConfig, data: Data) -> None:
    """Refuses a bad file before training starts, and one that nothing would learn from."""
    if data.synthetic_pairs is None:
        return
    configs = config.of_component.values()
    if not any(getattr(settings, "learns_synthetic", False) for settings in configs):
        raise EbmtError(
            "only a network that is trained learns from data.synthetic; choose model=transformer, "
            "or list the file in data.train"
        )


def train_translator(config: TranslatorConfig, run: Run) -> Trained:
    """Reads the data, builds and tunes the system, and scores it on the test set, if any."""
    # In cross-validation, one fold is cut from the corpus and serves as the test set.
    corpus, fold = run.data.cut(run.data.training_pairs())
    text = run.data.text_config(corpus)
    if fold is not None:
        run = replace(run, data=run.data.without(fold))
    data = run.data.in_languages(text)
    dev = data.dev_set()
    test = fold if fold else data.corpus("test")
    run.check_languages((text.source.code, text.target.code))
    if dev is None and run.tuning.epochs:
        raise EbmtError("tuning.epochs needs a dev set of its own; give one with data.dev=FILE")
    if run.tuning.on_corpus:
        config = with_corrections(config)
    check_resources(corpus, run)
    _check_synthetic(config, data)

    trained = _tuned(config, text, corpus, dev, run)
    model = cast(Translator, trained.model)
    facts = {"train": _described(corpus)} | trained.facts
    facts["train"]["written_back"] = _written_back(model, corpus)
    if test is None:
        return replace(trained, facts=facts)

    novel = novel_rows(model, test.sources)  # those with no twin among the corpus's sources
    _warn_of_overlap(test, novel, "test", "a report also scores the others alone")
    facts["test"] = _described(test, novel)
    in_corpus = set(range(len(test))).difference(novel)
    seen = in_corpus | _seen_outside_corpus(test, dev, run)
    measure = measure_for(run.measure, text.target.tag)
    results = translation_results(model, test, measure, seen)
    return replace(trained, test=results, facts=facts)
