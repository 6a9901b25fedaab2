"""The component `known_words`: reading an unknown input word as known ones.

A word that the corpus lacks would be copied into the translation. But it is often another form of a
known word, or a compound of known words. Then it is replaced by those before the search.

So "walked" may be read as "walk", and the German "Arbeitszimmer" as "arbeit" and "zimmer" ("work"
and "room"). A translator calls `read` on each input, before any other work on it.
"""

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

    known_words: bool = True  # read an unknown word as known ones


@register("known_words")
class KnownWords(Component, ReadsInput):
    """Replaces an unknown input word by another form of it, or by its parts."""

    Config = KnownWordsConfig
    has_top_level_keys = True
    thread_safe = inference_safe = True

    def read(self, sentence: Sentence, foundation: Foundation) -> Sentence:
        if not self.config.known_words or self._has_subwords:
            return sentence
        languages = (self.text.source.code, self.text.target.code)
        return with_known_words(sentence, foundation.source_language.vocabulary.ids, languages)

    @property
    def _has_subwords(self) -> bool:
        """Whether the source's tokens may be mere parts of words, which have no other forms."""
        source = self.text.source
        if source.code in ("en", "zh"):
            return False
        return source.tokenizer in ("sentencepiece", "pretokenized")
