"""The component `lm`: n-gram language models of the target.

There is always a model over words. A Chinese or Japanese target also gets one over characters,
which judges a text however it is cut into words: 咖啡 ("coffee") scores the same as 咖 followed by
啡. The search consults the word model. The character model may join it there, or only rescore the
*candidates*, the best whole translations that the search finds, which is faster.
"""

# A `Ragged` is a flat tensor of `values` that is cut into rows. `spellings` has a row of characters
# for each word id, and `substitute` replaces each word of a text by its row. An `LmScorer` scores
# phrases for the search, and corrects their scores as they are joined.
# `stages.fit(name, model, *inputs)` calls `model.fit(*inputs)`, or loads the result from a cache.

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.lm.spelling import Speller
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import ScoresInSearch
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import require_at_least
from ebmt_torch.io.formats.arpa import read_arpa
from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.models.lm.states import LmScorer
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.spool import spooled
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language_codes import is_chinese

_WORD_WEIGHT = 0.4  # the starting weight of the word model
_CHARACTER_WEIGHT = 0.5  # that of the character model; without one, the word model gets it too
_PRUNED_ORDER = 3  # in a large corpus, n-grams this long or longer must occur twice


@dataclass
class LmConfig:
    """The keys under `model.lm`."""

    order: int = 5  # of the word model
    character_order: int = 6  # 0 for none
    characters_in_search: bool = True  # if false, the character model only rescores candidates
    prune_above: int = 10_000_000  # tokens; a longer text's n-grams of 3 or more must occur twice

    def __post_init__(self) -> None:
        require_at_least(1, **{"lm.order": self.order})
        require_at_least(0, **{"lm.prune_above": self.prune_above})
        require_at_least(0, **{"lm.character_order": self.character_order})


@register("lm")
class LanguageModels(Component, ScoresInSearch):
    """Kneser-Ney language models of the target, which the search consults.

    The features `lm` and `character_lm` are the probability by words, and by characters.
    """

    Config = LmConfig
    thread_safe = inference_safe = runs_own_stages = True

    def __init__(self, config: LmConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.words = NgramModel()
        self.characters = NgramModel()
        self.spellings = RaggedTable()  # of words, in characters; empty without a character model
        self._scorers: dict[str, LmScorer] = {}
        self._speller: Speller | None = None
        uses_han = text.target.code == "ja" or is_chinese(text.target.code)
        self._has_characters = uses_han and config.character_order > 0
        word_weight = _WORD_WEIGHT if self._has_characters else _WORD_WEIGHT + _CHARACTER_WEIGHT
        self.weights = {"lm": word_weight}
        if config.characters_in_search:
            self.weights["character_lm"] = _CHARACTER_WEIGHT
        else:
            self.candidate_weights = {"character_lm": _CHARACTER_WEIGHT}

    def adjust_passes(self, search: dict[str, float], ranking: dict[str, float]) -> None:
        """In a search without the character model, the word model takes over its weight."""
        if self._has_characters and not self.config.characters_in_search:
            search["lm"] += ranking["character_lm"]

    def fit(self, training: TrainingSet) -> None:
        config = self.config
        stages = training.stages
        data = training.data
        language = training.foundation.target_language
        text = training.target_text
        prune_from = _PRUNED_ORDER if len(text.values) > config.prune_above else 0  # 0 for never
        if data.config.arpa:
            self.words.load_arpa(read_arpa(data.config.arpa, data.encoding), language.vocabulary)
        else:
            stages.fit(
                "word lm", self.words, text, config.order, len(language.vocabulary), prune_from
            )
        if config.character_order and language.orthography.wide:
            self._fit_characters(training, prune_from)

    def _fit_characters(self, training: TrainingSet, prune_from: int) -> None:
        """Spell the target text out in characters, and train the character model on that."""
        words = training.foundation.target_language.vocabulary.words
        spellings = Ragged.from_lists(Speller(len(words)).spell_new(words), training.device)
        self.spellings.store(spellings)
        # The text may be long, so it is spelled in chunks, which go to a mapped file.
        chunks = (chunk.long().substitute(spellings) for chunk in training.target_text.chunks())
        text = spooled(chunks, training.device)
        order = self.config.character_order
        symbol_count = int(spellings.values.max()) + 1
        training.stages.fit("character lm", self.characters, text, order, symbol_count, prune_from)

    def update(self, foundation: Foundation) -> None:
        """Spell the target words that were added since training."""
        words = foundation.target_language.vocabulary.words
        missing = len(words) - len(self.spellings)
        if not len(self.spellings) or missing <= 0:
            return
        if self._speller is None:
            self._speller = Speller(int(self.words.sizes[0]))
        # A new speller goes through the old words too, so its characters get the same ids.
        new_spellings = self._speller.spell_new(words)[-missing:]
        new_rows = Ragged.from_lists(new_spellings, foundation.device)
        self.spellings.store(Ragged.cat([self.spellings.rows, new_rows]))
        self._scorers = {}

    def state_scorers(self) -> dict[str, LmScorer]:
        """Give the models that the search consults, by the names of their features.

        A scorer holds tables derived from its model, so it is kept until that moves or loads.
        """
        if not self._scorers:
            scorers = {"lm": LmScorer(self.words)}
            if len(self.spellings) and self.config.characters_in_search:
                scorers["character_lm"] = LmScorer(self.characters, self.spellings.rows)
            self._scorers = scorers  # only once it is whole, as other threads may read it
        return self._scorers

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if self.config.characters_in_search or not len(self.spellings):
            return {}
        characters = candidates.ids.substitute(self.spellings.rows)
        return {"character_lm": self.characters(characters)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Torch calls this to move or cast a module, after which the scorers are out of date."""
        self._scorers = {}
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        return self

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._scorers = {}
        self._speller = None
        super()._load_from_state_dict(*arguments)
