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
            scores["character_lm"] = self.characters(sentences.substitute(self.spellings.rows))
        return scores

    def scorers(self) -> dict[str, LmScorer]:
        """By feature name. They hold derived tables, so are kept until the models move or load."""
        if not self._scorers:
            self._scorers["lm"] = LmScorer(self.words)
            if len(self.spellings):
                self._scorers["character_lm"] = LmScorer(self.characters, self.spellings.rows)
        return self._scorers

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
