"""Gathering all that a prompt can show a language model besides the sentence to translate.

That is the sentence's `Help`, which has these *parts*:

- Examples: stored sentence pairs whose sources are like it.
- Hints: how other stored pairs translate the words that those examples lack. Words that tend to go
  together (*collocations*) get one hint between them.
- Terms: the translations that the user's glossary demands.
- Voice: whether a Japanese sentence is passive, or potential ("can be done").
- Clauses: the relative clauses of a Chinese sentence. One stands before its noun and ends in the
  particle 的, as in 我买的书, "the book (书) that I bought (我买的)".
- Draft: a translation by our non-neural system, which the caller gives.

The `Foundation` has the stored pairs, the tokenisers and the glossary. `Collocations`, `Voice` and
`Clauses` are trained parts of a translator. One that is None or `is_idle` has nothing to offer.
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
        """Gives the help for each sentence.

        In training, `own_pairs` keeps a sentence's own stored pair out of its examples and hints.
        """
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
