"""What every translator has, and all its components may use: the corpus, aligned and indexed."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import nn

from ebmt_torch.components.core_config import CoreConfig
from ebmt_torch.components.similarity import hints_for
from ebmt_torch.components.writer import Writer
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.aligner import Aligner
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.ops.hashing import unpack, unpacked_lists
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.examples import AlignedExamples
from ebmt_torch.retrieval.stored import Memory
from ebmt_torch.search.decoder import Decoded
from ebmt_torch.text.bitext import TextConfig, shared_tokens
from ebmt_torch.text.glossary import Glossary
from ebmt_torch.text.language import Language
from ebmt_torch.text.language_codes import script_of
from ebmt_torch.text.literals import KINDS, NUMBER
from ebmt_torch.text.normalize import respell_kanji
from ebmt_torch.text.sentence import Sentence, Token
from ebmt_torch.text.writing.markup import repair_markup

MOST_ALIGNED = 300  # tokens of a side


def aligner_ids(aligner: Aligner, language: Language, words: Ragged) -> Ragged:
    """Words as the aligner takes them: by their stems, unless its config says otherwise."""
    return language.stemmed(words) if aligner.config.stem else words


class Foundation(nn.Module):
    """The two languages, the stored pairs, the aligner, the examples and the lexicon."""

    def __init__(self, core: CoreConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = text
        self.source_language = Language(text.source)
        self.target_language = Language(text.target)
        self.memory = Memory()
        self.aligner = Aligner(core.aligner)
        self.encoder = TextEncoder.of(core)  # the aligner's
        self.examples = AlignedExamples()
        self.lexicon = Lexicon()
        self.writer = Writer()
        self.glossary = Glossary((), self.source_language, self.target_language)  # never saved

    @property
    def device(self) -> torch.device:
        return self.source_language.stems.device

    @property
    def first_added(self) -> int:
        """The row of the memory where the user's additions start."""
        return len(self.memory.sources.rows) + self.writer.held_out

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
        surfaces = list(source.surfaces)
        has_kanji = (self.config.source.code, target.code) == ("ja", "zh")
        script = "traditional" if script_of(target.tag) == "Hant" else target.script
        for at, word in enumerate(source.words):
            if word == NUMBER and self.target_language.is_raw:
                surfaces[at] = self.writer.habits.number(source, at)
            elif has_kanji and word not in KINDS:
                surfaces[at] = respell_kanji(surfaces[at], script)
        return replace(source, surfaces=surfaces)

    def write(self, found: Decoded, sentences: Sequence[Sentence]) -> list[str]:
        """The text of each candidate."""
        place, word = map(found.outputs.with_values, unpack(found.outputs.values))
        sources = list(map(self.as_copied, sentences))
        texts = []
        ids = word.tolist()
        cases = [[-1] * len(row) for row in ids]
        if self.target_language.orthography.capitalises and self.target_language.is_raw:
            tables = self.source_language, self.lexicon
            cases = self.writer.chosen_cases(sentences, found.sentence, word, *tables)
        copies = place.with_values(place.values - 1).tolist()
        for row, *columns in zip(found.sentence.tolist(), ids, copies, cases, strict=True):
            source = sources[row]
            # If everything was dropped, the source says more than an empty line.
            tokens = list(map(Token, *columns)) or [Token(0, at) for at in range(len(source))]
            texts.append(self.target_language.detokenize(repair_markup(tokens, source), source))
        return texts

    def links(
        self, sources: Sequence[Sentence], targets: Sequence[Sentence]
    ) -> list[list[tuple[int, int]]]:
        """The aligner's, for finished translations."""
        sides = [[each[:MOST_ALIGNED] for each in side] for side in (sources, targets)]
        ids = self.source_language.encode(sides[0]), self.target_language.encode(sides[1])
        copy_links = list(map(shared_tokens, *sides))
        hints = hints_for(
            self.encoder, sides[0], sides[1], Ragged.from_lists(copy_links, self.device)
        )
        found = self.aligner.align(*self.stems(*ids), hints)
        return [
            sorted(
                {(i, j) for i, j in links if own[j] < 0}
                | {x[::-1] for x in enumerate(own) if x[1] >= 0}
            )
            for links, own in zip(unpacked_lists(found), copy_links, strict=True)
        ]
