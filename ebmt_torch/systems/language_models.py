"""The target language's n-gram models: over words and, for Chinese or Japanese, characters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor, nn

from ebmt_torch.errors import require_at_least
from ebmt_torch.models.ngram import NgramModel
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.search.lm_states import LmScorer
from ebmt_torch.text.language import Language


@dataclass
class LmConfig:
    order: int = 5
    character_order: int = 6  # 0 for none

    def __post_init__(self) -> None:
        require_at_least(1, **{"lm.order": self.order})
        require_at_least(0, **{"lm.character_order": self.character_order})


class LanguageModels(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.words = NgramModel()
        self.characters = NgramModel()
        self.spellings = RaggedTable()  # empty when there is no character model
        self._scorers: dict[str, LmScorer] = {}

    def forward(self, sentences: Ragged) -> dict[str, Tensor]:
        """Each model's log probability of whole sentences."""
        scores = {"lm": self.words(sentences)}
        if len(self.spellings):
            scores["character_lm"] = self.character_scores(sentences)
        return scores

    def character_scores(self, sentences: Ragged) -> Tensor:
        return self.characters.forward(sentences.substitute(self.spellings.rows))

    def scorers(self, characters: bool = True) -> dict[str, LmScorer]:
        """By feature name. They hold derived tables, so are kept until the models move or load."""
        models = {"lm": (self.words, None), "character_lm": (self.characters, self.spellings.rows)}
        names = list(models)[: 1 + (characters and len(self.spellings) > 0)]
        for name in names:
            if name not in self._scorers:
                self._scorers[name] = LmScorer(*models[name])
        return {name: self._scorers[name] for name in names}

    def respell(self, language: Language) -> None:
        """Take in the words that the language has gained since training."""
        if len(self.spellings):
            self.spellings.store(language.spellings(int((self.words.depth == 1).sum())))
        self._scorers = {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._scorers = {}
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        return self

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._scorers = {}
        super()._load_from_state_dict(*arguments)
