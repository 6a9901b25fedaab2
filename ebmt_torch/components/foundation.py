"""What every translator has, and all its components may use: the corpus, aligned and indexed."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import nn

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.aligner import Aligner, AlignerConfig
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.examples import ExampleIndex
from ebmt_torch.retrieval.stored import Memory
from ebmt_torch.search.decoder import Decoded
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.markup import repair_markup
from ebmt_torch.text.normalize import respell_kanji
from ebmt_torch.text.sentence import Sentence


def aligner_ids(aligner: Aligner, language: Language, words: Ragged) -> Ragged:
    return language.stemmed(words) if aligner.config.stem else words


class Foundation(nn.Module):
    def __init__(self, aligner: AlignerConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = text
        self.source_language = Language(text.source)
        self.target_language = Language(text.target)
        self.memory = Memory()
        self.aligner = Aligner(aligner)
        self.examples = ExampleIndex()
        self.lexicon = Lexicon()

    @property
    def device(self) -> torch.device:
        return self.source_language.stems.device

    def added_pairs(self) -> AlignedCorpus | None:
        """The examples that came after training, latest first."""
        return self.examples[self.examples.added] if len(self.examples.added) else None

    def stems(self, source: Ragged, target: Ragged) -> tuple[Ragged, Ragged]:
        """Both sides as the aligner takes them."""
        return (
            aligner_ids(self.aligner, self.source_language, source),
            aligner_ids(self.aligner, self.target_language, target),
        )

    def whole_sources(self, lines: Sequence[str]) -> list[Sentence]:
        """Lines that are not cut into sentences. What no example could reach is cut off."""
        return [self.source_language.tokenize(x)[: 2 * self.config.max_length] for x in lines]

    def encode_sources(self, lines: Sequence[str]) -> Ragged:
        return self.source_language.encode(self.whole_sources(lines))

    def phrase(self, text: str) -> Sentence:
        """Target text with no source to copy from, so that a literal is a word like any other."""
        tokens = self.target_language.tokenize(text)
        pairs = zip(tokens.words, tokens.surfaces, strict=True)
        return replace(tokens, words=[surface if w in KINDS else w for w, surface in pairs])

    def as_copied(self, source: Sentence) -> Sentence:
        """How the words of a source look when they are carried over into the target."""
        target = self.config.target
        if (self.config.source.code, target.code) != ("ja", "zh"):
            return source
        surfaces = [
            surface if word in KINDS else respell_kanji(surface, target.script)
            for word, surface in zip(source.words, source.surfaces, strict=True)
        ]
        return replace(source, surfaces=surfaces)

    def write(self, found: Decoded, sentences: Sequence[Sentence]) -> list[str]:
        """The text of each candidate."""
        place, word = map(found.outputs.with_values, unpack(found.outputs.values))
        sources, texts = list(map(self.as_copied, sentences)), []
        columns = found.sentence.tolist(), word.tolist(), place.tolist()
        for row, ids, places in zip(*columns, strict=True):
            source = sources[row]
            if not ids:  # everything was dropped; the source says more than an empty line
                ids, places = [0] * len(source), list(range(1, len(source) + 1))
            output = repair_markup(ids, [at - 1 for at in places], source)
            texts.append(self.target_language.detokenize(*output, source))
        return texts
