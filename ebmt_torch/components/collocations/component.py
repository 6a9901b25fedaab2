"""Each side's collocation model, and the two features that come from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.collocations.collocate_lexicon import CollocateLexicon
from ebmt_torch.components.component import Component, Record
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.models.collocations.mwa import CollocationConfig
from ebmt_torch.models.collocations.strengths import SENTENCE_FEATURES, CollocationModel
from ebmt_torch.ops.ragged import Ragged, sample_rows
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.vocabulary import UNK

_SIDES = "source", "target"
_LEAST_STRENGTH = 0.05  # of a collocation that an explanation shows


@dataclass
class CollocationsConfig:
    """The keys of the `collocations` component, which stand directly under `model.`."""

    collocations: CollocationConfig = field(default_factory=CollocationConfig)
    translation_selection: bool = True  # rescore the candidates with the target's collocations
    collocate_lexicon: bool = True  # let source collocates choose between translations


def fit_collocations(
    model: CollocationModel, language: Language, ids: Ragged, stages: Stages, most_words: int
) -> None:
    """Train one side's model as a stage, on about `most_words` of its words."""
    ids = ids[sample_rows(ids, most_words)].long()
    words = language.without_punctuation(ids.filter(ids.values != UNK))
    stages.fit(f"{language.config.code} collocations", model, words, len(language.vocabulary))


def _strongest_pairs(model: CollocationModel, words: Ragged) -> list[list[Any]]:
    """For each sentence, each word's strongest collocate as (position, position, r)."""
    if not model.is_trained:
        return [[] for _ in range(len(words))]
    strength, partner = model(words.padded(), words.lengths).max(2)
    links: list[dict[tuple[int, int], float]] = [{} for _ in range(len(words))]
    strong = strength >= _LEAST_STRENGTH
    columns = strong.nonzero().tolist(), partner[strong].tolist(), strength[strong].tolist()
    for (row, at), other, value in zip(*columns, strict=True):
        links[row][min(at, other), max(at, other)] = round(value, 4)
    return [[(*pair, value) for pair, value in sorted(row.items())] for row in links]


@register("collocations")
class Collocations(Component):
    """Prefers translations whose words go together (Liu, Li, Liu and Wang, 2012, §3.2)."""

    Config = CollocationsConfig
    has_top_level_keys = True
    thread_safe = inference_safe = runs_own_stages = True
    weights: Mapping[str, float] = {"collocate_lexicon": 1.0}
    candidate_weights = dict.fromkeys(SENTENCE_FEATURES, 0.0) | {"association": 0.1}
    # Most entries of a sparse table get a gradient only once an epoch.
    learning_rates: ClassVar = {"source_collocations": 10, "target_collocations": 10}

    def __init__(self, config: CollocationsConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.source_collocations = CollocationModel(config.collocations)
        self.target_collocations = CollocationModel(config.collocations)
        self.collocate_lexicon = CollocateLexicon()

    @property
    def rescores(self) -> bool:
        return bool(self.config.translation_selection)

    def fit_source(self, training: TrainingSet) -> None:
        """A side's model is trained only if a feature, here or in another component, needs it."""
        if not (model := self.source_collocations).is_trained:
            language = training.foundation.source_language
            fit_collocations(
                model,
                language,
                training.aligned.source,
                training.stages,
                training.data.config.sample_words,
            )

    def fit_target(self, training: TrainingSet) -> None:
        if not (model := self.target_collocations).is_trained:
            language = training.foundation.target_language
            fit_collocations(
                model,
                language,
                training.target_text,
                training.stages,
                training.data.config.sample_words,
            )

    def fit(self, training: TrainingSet) -> None:
        if self.config.collocate_lexicon:
            self.fit_source(training)
            training.stages.run(
                "collocate lexicon",
                self.collocate_lexicon,
                lambda: self.collocate_lexicon.fit(
                    training.sample.aligned, self.source_collocations
                ),
                training.sample_size,
                training.foundation.examples,
                self.source_collocations,
            )
        if self.config.translation_selection:
            self.fit_target(training)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if not self.config.collocate_lexicon:
            return {}
        tables = batch.foundation.lexicon, self.source_collocations
        return {"collocate_lexicon": self.collocate_lexicon(batch.ids, sentence, word, *tables)}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not self.config.translation_selection:
            return {}
        words = batch.foundation.target_language.without_punctuation(candidates.ids)
        columns = self.target_collocations.sentence_features(words).T
        return dict(zip(SENTENCE_FEATURES, columns, strict=True))

    def explain(self, batch: Batch, chosen: Candidates) -> list[Any]:
        sources = _strongest_pairs(self.source_collocations, batch.ids)
        return list(
            zip(sources, _strongest_pairs(self.target_collocations, chosen.ids), strict=True)
        )

    def describe(self, record: Record, note: Any) -> None:
        for side, pairs in zip(_SIDES, note, strict=True):
            shift = len(record[f"{side}_tokens"])
            record[f"{side}_collocations"] += [[i + shift, j + shift, r] for i, j, r in pairs]
