"""Gathering all that the memory offers to a prompt."""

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
        self, whole: Sequence[Sentence], drafts: Sequence[str], own: OwnPairs | None = None
    ) -> list[Help]:
        sentences = [sentence[:MOST_ALIGNED] for sentence in whole]
        inputs = self.foundation.source_language.encode(sentences)
        examples = fetch_examples(self.foundation, inputs, self.search, own)
        pairs = list(zip(examples.sources, examples.targets, strict=True))
        hints: Sequence[Sequence[Pair]] = [()] * len(sentences)
        if "hints" in self.parts:
            table = self.collocations and self.collocations.source_collocations
            hints = find_hints(
                sentences, examples, table if table and table.is_trained else None, own
            )
        voices = self._voices(sentences)
        clauses = self._clauses(sentences)
        return [
            Help(
                examples=[pairs[at] for at in places],
                hints=hints[row],
                terms=self._terms(whole[row].text),
                voice=voices[row],
                clauses=clauses[row],
                draft=drafts[row] if "draft" in self.parts else "",
            )
            for row, places in enumerate(examples.of_each_input())
        ]

    def _terms(self, text: str) -> list[Pair]:
        uses = self.foundation.glossary.uses(text) if "terms" in self.parts else []
        return list(dict.fromkeys((text[x.start : x.end], " / ".join(x.targets)) for x in uses))

    def _voices(self, sentences: Sequence[Sentence]) -> list[str]:
        if "voice" not in self.parts or self.voice is None or self.voice.is_idle:
            return [""] * len(sentences)
        voices = self.voice.tagger(list(map(plain_text, sentences))).argmax(1).tolist()
        return ["" if voice == OTHER else _VOICE_NAMES[VOICES[voice]] for voice in voices]

    def _clauses(self, sentences: Sequence[Sentence]) -> list[list[str]]:
        """Each as its words up to 的, and the noun that those describe."""
        found: list[list[str]] = [[] for _ in sentences]
        if "clauses" not in self.parts or self.clauses is None or self.clauses.is_idle:
            return found
        spans = self.clauses.locate(list(map(tag_words, sentences)), certain=True)[0]
        for row, start, particle, end in spans.tolist():
            clause = sentences[row][start : particle + 1]
            noun = sentences[row][particle + 1 : end]
            found[row].append(f"{clause.text} describes {noun.text}")
        return found
