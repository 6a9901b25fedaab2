"""Training any system from its config."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.systems.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.systems.clauses import ClauseTagger
from ebmt_torch.systems.collocations import CollocationFinder
from ebmt_torch.systems.registry import System, build
from ebmt_torch.systems.translator import Translator
from ebmt_torch.systems.voice import VoiceTagger, read_voice_labels
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.clause_labels import is_tagged_file, read_labelled, retokenize
from ebmt_torch.text.columns import is_conllu
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.documents import kind_of
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.normalize import guess_language
from ebmt_torch.training.clauses import balanced, f_score, projected_labels, train_tagger
from ebmt_torch.training.data import Data
from ebmt_torch.training.finetuning import finetune, trainable_parts
from ebmt_torch.training.metrics import corpus_bleu
from ebmt_torch.training.recipes import align, fit_aligner, fit_collocations, fit_tables, fit_text
from ebmt_torch.training.stages import Stages
from ebmt_torch.training.tuning import TuningConfig, tune
from ebmt_torch.training.voice import (
    accuracy,
    cross_validate,
    fit_classifier,
    parse_ahead,
    weak_labels,
)

logger = logging.getLogger(__name__)

_HELD_OUT_SHARE, _HELD_OUT_MOST = 0.05, 1000
_SCORED_SENTENCES, _CELLS_PER_BATCH = 2000, 1 << 19


def _weights(model: Translator) -> torch.nn.Module:
    return torch.nn.ModuleList(dict.fromkeys((model.weights, model.search_weights)))


@dataclass(frozen=True)
class Trained:
    model: System
    metric: str
    score: float  # higher is better


@dataclass(frozen=True)
class Trainer:
    data: Data
    stages: Stages
    device: torch.device
    tuning: TuningConfig
    seed: int = 0

    def train(self, config: Any) -> Trained:
        """`config` is one of the config classes in the registry of systems."""
        recipes = {
            "aligner": self._aligner,
            "collocations": self._collocations,
            "voice": self._voice,
            "clauses": self._clauses,
            "tagger": self._tagger,
        }
        trained = recipes.get(config.name, self._translator)(config)
        trained.model.eval()
        return trained

    def _translator(self, config: Any) -> Trained:
        corpus, dev = self.data.required("train"), self.data.corpus("dev")
        text = self.data.text_config(corpus)

        def fitted(part: Corpus) -> Translator:
            model = build(config, text, self.device)
            assert isinstance(model, Translator)
            fit_tables(model, part, self.data, self.stages)
            return model

        rest = corpus
        if dev is None and self.tuning.epochs:
            raise EbmtError("tuning.epochs needs a dev set of its own; give one with data.dev=FILE")
        if dev is None:
            size = min(_HELD_OUT_MOST, int(_HELD_OUT_SHARE * len(set(corpus.sources))))
            if size < self.tuning.min_sentences:
                logger.warning(
                    "The corpus is too small to hold out a dev set; weights are not tuned"
                )
                return Trained(fitted(corpus), "dev BLEU (no dev set)", 0.0)
            logger.info("No dev set: tuning on %d held-out sentences, then adding them back", size)
            rest, dev = corpus.hold_out(size)
        model = fitted(rest)
        if self.tuning.rounds:
            rounds_only = replace(self.tuning, epochs=0, learning_rate=0, parts=[])  # for the cache
            self.stages.run("tuning", _weights(model), tune, model, dev, rounds_only)
        if self.tuning.epochs:
            inputs = model, dev, self.tuning, self.seed
            self.stages.run("fine-tuning", trainable_parts(model), finetune, *inputs)
        score = corpus_bleu(model.translate(dev.sources), dev.references, text.target)
        if rest is not corpus:
            tuned, model = _weights(model), fitted(corpus)
            _weights(model).load_state_dict(tuned.state_dict())
        return Trained(model, "dev BLEU", score)

    def _aligner(self, config: Any) -> Trained:
        corpus = self.data.required("train")
        model = build(config, self.data.text_config(corpus), self.device)
        assert isinstance(model, TextAligner)
        source, target, _ = fit_aligner(
            model.aligner, fit_text(model, corpus, self.stages), self.stages
        )
        lengths = (source.lengths + target.lengths)[:_SCORED_SENTENCES]
        with torch.no_grad():
            parts = buckets(lengths, _CELLS_PER_BATCH)
            total = sum(float(model.aligner(source[rows], target[rows]).sum()) for rows in parts)
        return Trained(model, "train log-likelihood per word", total / int(lengths.sum()))

    def _collocations(self, config: Any) -> Trained:
        path = self.data.config.train
        if path and not self.data.names_a_corpus(path):
            lines = [line.split("\t")[0] for line in self.data.lines(path)]
        else:
            lines = self.data.required("train").sources
        if not any(character.isalnum() for line in lines for character in line):
            raise EbmtError(f"{path} is empty: it has no words")
        model = build(config, self.data.text_config(Corpus(lines, [], [], "")), self.device)
        assert isinstance(model, CollocationFinder)
        language, collocations = model.source_language, model.source_collocations
        pieces = [
            piece for line in language.fit(lines) for piece in line.split(model.text.max_length)
        ]
        fit_collocations(collocations, language, language.encode(pieces), self.stages)
        sample = language.without_punctuation(language.encode(pieces[:_SCORED_SENTENCES]))
        with torch.no_grad():
            total = float(collocations.sentence_features(sample)[:, 0].sum())
        return Trained(model, "train log p_MWA3 per word", total / max(len(sample.values), 1))

    def _voice(self, config: Any) -> Trained:
        files = self.data.config
        if not files.train:
            raise EbmtError(
                "model=voice needs data.train: labelled sentences, or a parallel corpus"
            )
        model = build(config, TextConfig(LanguageConfig("ja"), LanguageConfig("zh")), self.device)
        assert isinstance(model, VoiceTagger)
        if files.parses:
            model.use_parses(files.parses, self.data.encoding)
        corpus = self.data.required("train")
        is_parallel = guess_language(corpus.targets) == "zh"
        labelled = (
            weak_labels(model, corpus, self.stages)
            if is_parallel
            else read_voice_labels(files.train, self.data.encoding)
        )
        if files.dev:
            dev = read_voice_labels(files.dev, self.data.encoding)
            fit_classifier(model, labelled, self.stages)
            return Trained(model, "dev accuracy", accuracy(model, dev))
        parse_ahead(model, [text for text, _ in labelled], self.stages)
        score = cross_validate(model, labelled)
        fit_classifier(model, labelled, self.stages)
        return Trained(
            model, "cross-validated accuracy" + " on guessed labels" * is_parallel, score
        )

    def _tagger(self, config: Any) -> Trained:
        model, score = train_tagger(config, self.data, self.stages, self.device)
        return Trained(model, f"{'dev' if self.data.config.dev else 'train'} accuracy", score)

    def _clauses(self, config: Any) -> Trained:
        files = self.data.config
        if not files.train:
            raise EbmtError("model=clauses needs data.train: columns, CoNLL-U or a parallel corpus")
        chinese = LanguageConfig("zh", files.src_tokenizer, files.script)
        model = build(config, TextConfig(chinese, LanguageConfig()), self.device)
        assert isinstance(model, ClauseTagger)
        lines = [] if kind_of(files.train) else self.data.lines(files.train)
        finder = model.for_raw_text
        if files.train_target or not (is_conllu(lines) or is_tagged_file(lines)):
            corpus = self.data.required("train")
            text = self.data.text_config(corpus)
            aligner = build(TextAlignerConfig(), text, self.device)
            assert isinstance(aligner, TextAligner)
            bitext = fit_text(aligner, corpus, self.stages)
            aligned = align(aligner.aligner, bitext, corpus, self.data, self.stages)
            whole = projected_labels(bitext, corpus, aligned)
            raw = scored = balanced(whole)
            all_text = whole.sentences
        else:
            scored, column = read_labelled(lines, files.train)
            raw, finder = retokenize(scored, model.language), model.for_columns
            all_text = raw.sentences
            model.pos_column.fill_(column)
        if not any(scored.spans):
            raise EbmtError(f"{files.train} has no Chinese relative clause to learn from")
        if scored is not raw:
            self.stages.fit("clause tagger", model.for_columns, scored)
        self.stages.fit("clause tagger", model.for_raw_text, raw, all_text)
        if files.dev:
            dev = read_labelled(self.data.lines(files.dev), files.dev)[0]
            scored = retokenize(dev, model.language) if scored is raw else dev
        return Trained(model, f"{'dev' if files.dev else 'train'} span F", f_score(finder, scored))
