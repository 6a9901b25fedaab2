"""Gathering all that the memory offers to a prompt.

That is an input's `Help`: its examples, hints for the words that those lack, the glossary's terms,
its voice, its relative clauses and a draft translation.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch

from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.clauses.labels import tag_words
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.foundation import MOST_ALIGNED, Foundation
from ebmt_torch.components.voice.classifier import OTHER, VOICES
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.components.voice.evidence import plain_text
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.neural.backbone.messages import Help, Pair
from ebmt_torch.neural.evidence.examples import ExampleSearch, OwnPairs, fetch_examples
from ebmt_torch.neural.evidence.hints import find_hints
from ebmt_torch.text.sentence import Sentence

_VOICE_NAMES = {"passive": "passive", "potential": "potential: it says what can be done"}


@dataclass(frozen=True)
class Helper:
    """Finds the examples, and those of the other `parts` of `Help` that apply."""

    foundation: Foundation
    search: ExampleSearch
    parts: Collection[str] = ()
    collocations: Collocations | None = None
    voice: Voice | None = None
    clauses: Clauses | None = None

    @torch.no_grad()
    def __call__(
        self, whole: Sequence[Sentence], drafts: Sequence[str], own_pairs: OwnPairs | None = None
    ) -> list[Help]:
        """The help for each sentence. In training, `own_pairs` keeps each from seeing itself."""
        sentences = [sentence[:MOST_ALIGNED] for sentence in whole]
        inputs = self.foundation.source_language.encode(sentences)
        examples = fetch_examples(self.foundation, inputs, self.search, own_pairs)
        pairs = list(zip(examples.sources, examples.targets, strict=True))
        hints: Sequence[Sequence[Pair]] = [()] * len(sentences)
        if "hints" in self.parts:
            hints = find_hints(sentences, examples, self._source_collocations(), own_pairs)
        voices = self._voices(sentences)
        clauses = self._clauses(sentences)
        return [
            Help(
                examples=[pairs[place] for place in places],
                hints=hints[row],
                terms=self._terms(whole[row].text),
                voice=voices[row],
                clauses=clauses[row],
                draft=drafts[row] if "draft" in self.parts else "",
            )
            for row, places in enumerate(examples.of_each_input())
        ]

    def _source_collocations(self) -> CollocationModel | None:
        if self.collocations is None or not self.collocations.source_collocations.is_trained:
            return None
        return self.collocations.source_collocations

    def _terms(self, text: str) -> list[Pair]:
        """Each term of the glossary that the text has, once, with its allowed translations."""
        if "terms" not in self.parts:
            return []
        terms = []
        for use in self.foundation.glossary.uses(text):
            term = (text[use.start : use.end], " / ".join(use.targets))
            if term not in terms:
                terms.append(term)
        return terms

    def _voices(self, sentences: Sequence[Sentence]) -> list[str]:
        """The name of each sentence's voice, or "" if it is not worth a mention."""
        if "voice" not in self.parts or self.voice is None or self.voice.is_idle:
            return [""] * len(sentences)
        texts = [plain_text(sentence) for sentence in sentences]
        voices = self.voice.tagger(texts).argmax(1).tolist()
        return ["" if voice == OTHER else _VOICE_NAMES[VOICES[voice]] for voice in voices]

    def _clauses(self, sentences: Sequence[Sentence]) -> list[list[str]]:
        """Each sentence's relative clauses: the words up to 的, and the noun that they describe."""
        descriptions: list[list[str]] = [[] for _ in sentences]
        if "clauses" not in self.parts or self.clauses is None or self.clauses.is_idle:
            return descriptions
        tagged = [tag_words(sentence) for sentence in sentences]
        spans, _ = self.clauses.locate(tagged, certain=True)
        for row, start, particle, end in spans.tolist():
            clause = sentences[row][start : particle + 1]
            noun = sentences[row][particle + 1 : end]
            descriptions[row].append(f"{clause.text} describes {noun.text}")
        return descriptions
