"""An unknown word is read as an inflection or a compound of known ones, so it is not copied."""

from dataclasses import dataclass

from ebmt_torch.components.component import Component
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.known_words.readings import with_known_words
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import ReadsInput
from ebmt_torch.text.sentence import Sentence


@dataclass
class KnownWordsConfig:
    """The key of the `known_words` component, which stands directly under `model.`."""

    known_words: bool = True


@register("known_words")
class KnownWords(Component, ReadsInput):
    """Replaces an unknown input word by another form of it, or by its parts."""

    Config = KnownWordsConfig
    has_top_level_keys = True
    thread_safe = inference_safe = True

    def read(self, sentence: Sentence, foundation: Foundation) -> Sentence:
        if not self.config.known_words or self._has_subwords:
            return sentence
        languages = self.text.source.code, self.text.target.code
        return with_known_words(sentence, foundation.source_language.vocabulary.ids, languages)

    @property
    def _has_subwords(self) -> bool:
        source = self.text.source
        return source.tokenizer in ("sentencepiece", "pretokenized") and source.code not in (
            "en",
            "zh",
        )
