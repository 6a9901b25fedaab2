"""The component `collocations`: a model of which words go together, for each side.

A collocation is a pair of words that go together in a sentence, adjacent or not, such as "take" and
"picture". Each is the other's *collocate*, and their strength r lies between 0 and 1. A model
learns these by aligning each sentence of its side with itself, as a word aligner would align two
languages.

The source's model helps to choose between the translations of a word during the search: beside
"picture", "take" should become the word for "shoot". The target's model scores the *candidates*,
the best whole translations, afterwards. Other components use the two models too.
"""

# A `Ragged` is a flat tensor of `values` that is cut into rows, one for each sentence.
# `stages.run(name, module, action, *inputs)` calls `action` to train the module, or loads the
# result from a cache if the inputs are unchanged.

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

_SIDES = ("source", "target")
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


def _strongest_pairs(model: CollocationModel, words: Ragged) -> list[list[tuple[int, int, float]]]:
    """For each sentence, list each word with its strongest collocate as (position, position, r)."""
    if not model.is_trained:
        return [[] for _ in range(len(words))]
    strength, partner = model(words.padded(), words.lengths).max(2)  # [sentences, words] each
    is_strong = strength >= _LEAST_STRENGTH
    places = is_strong.nonzero().tolist()
    partners = partner[is_strong].tolist()
    strengths = strength[is_strong].tolist()

    # Two words may each be the other's strongest, and are then listed once.
    by_sentence: list[dict[tuple[int, int], float]] = [{} for _ in range(len(words))]
    for (sentence, position), other, r in zip(places, partners, strengths, strict=True):
        by_sentence[sentence][min(position, other), max(position, other)] = round(r, 4)
    rows = []
    for pairs in by_sentence:
        rows.append([(left, right, r) for (left, right), r in sorted(pairs.items())])
    return rows


@register("collocations")
class Collocations(Component):
    """Prefers translations whose words go together (Liu, Li, Liu and Wang, 2012, §3.2)."""

    Config = CollocationsConfig
    has_top_level_keys = True
    thread_safe = inference_safe = runs_own_stages = True
    # `collocate_lexicon` is how much likelier the source's collocates make each target word.
    weights: Mapping[str, float] = {"collocate_lexicon": 1.0}
    # `mwa3` is the probability of the translation's best alignment with itself, and `mwa3_mean`
    # that for each word. `association` is how much likelier its linked words are than by chance,
    # and `far_association` the same for those that are not adjacent. `collocation_strength` is the
    # sum of r over those links.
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
        """Train the source's model, once. Whichever component needs it calls this."""
        if self.source_collocations.is_trained:
            return
        fit_collocations(
            self.source_collocations,
            training.foundation.source_language,
            training.aligned.source,
            training.stages,
            training.data.config.sample_words,
        )

    def fit_target(self, training: TrainingSet) -> None:
        """Train the target's model, once. Whichever component needs it calls this."""
        if self.target_collocations.is_trained:
            return
        fit_collocations(
            self.target_collocations,
            training.foundation.target_language,
            training.target_text,
            training.stages,
            training.data.config.sample_words,
        )

    def fit(self, training: TrainingSet) -> None:
        def fit_lexicon() -> None:
            self.collocate_lexicon.fit(training.sample.aligned, self.source_collocations)

        if self.config.collocate_lexicon:
            self.fit_source(training)
            training.stages.run(
                "collocate lexicon",
                self.collocate_lexicon,
                fit_lexicon,
                training.sample_size,
                training.foundation.examples,
                self.source_collocations,
            )
        if self.config.translation_selection:
            self.fit_target(training)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if not self.config.collocate_lexicon:
            return {}
        lexicon = batch.foundation.lexicon
        scores = self.collocate_lexicon(
            batch.ids, sentence, word, lexicon, self.source_collocations
        )
        return {"collocate_lexicon": scores}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not self.config.translation_selection:
            return {}
        words = batch.foundation.target_language.without_punctuation(candidates.ids)
        columns = self.target_collocations.sentence_features(words).T
        return dict(zip(SENTENCE_FEATURES, columns, strict=True))

    def explain(self, batch: Batch, chosen: Candidates) -> list[Any]:
        """For each sentence, give the collocations of its source and those of its translation."""
        of_sources = _strongest_pairs(self.source_collocations, batch.ids)
        of_targets = _strongest_pairs(self.target_collocations, chosen.ids)
        return list(zip(of_sources, of_targets, strict=True))

    def describe(self, record: Record, note: Any) -> None:
        for side, pairs in zip(_SIDES, note, strict=True):
            shift = len(record[f"{side}_tokens"])  # those of the line's earlier sentences
            for left, right, r in pairs:
                record[f"{side}_collocations"].append([left + shift, right + shift, r])
