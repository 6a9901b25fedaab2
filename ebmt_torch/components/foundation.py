"""What every translator has, and all its components may use: the corpus, aligned and indexed.

A `Language` has one side's tokeniser and vocabulary. The *memory* holds the text of every stored
sentence pair, from the corpus or added by a user. The *examples* hold such pairs as word ids with
their word links, and find the nearest ones to an input. The *lexicon* has p(target | source) and
p(source | target) for single words.

A `Sentence` has `words`, which the models see, and `surfaces`, which is how they were written. A
*literal* is a number, a URL or the like, whose word is only its *kind*: "Wait 5!" has the words
"wait", "<number>" and "!". A translation gets the 5 back by copying that source token.

A `Ragged` is a flat tensor of `values` that is cut into rows, here one for each sentence.
"""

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

MOST_ALIGNED = 300  # `links` aligns at most this many tokens of each side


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
        self.encoder = TextEncoder.of(core)  # a pretrained one that helps the aligner, or None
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
        """The examples that came after training, latest first. None if there are none."""
        return self.examples[self.examples.added] if len(self.examples.added) else None

    def stems(self, source: Ragged, target: Ragged) -> tuple[Ragged, Ragged]:
        """Both sides as the aligner takes them."""
        return (
            aligner_ids(self.aligner, self.source_language, source),
            aligner_ids(self.aligner, self.target_language, target),
        )

    def whole_sources(self, lines: Sequence[str]) -> list[Sentence]:
        """Tokenise each line as one sentence, and cut it at twice the training pairs' limit."""
        most_tokens = 2 * self.config.max_length
        return [self.source_language.tokenize(line)[:most_tokens] for line in lines]

    def encode_sources(self, lines: Sequence[str]) -> Ragged:
        """A row of word ids for each of the `whole_sources`."""
        return self.source_language.encode(self.whole_sources(lines))

    def phrase(self, text: str) -> Sentence:
        """The tokens of a target text that has no source to copy from.

        A literal, such as a number, is then a word like any other, and not just its kind.
        """
        tokens = self.target_language.tokenize(text)
        pairs = zip(tokens.words, tokens.surfaces, strict=True)
        words = [surface if word in KINDS else word for word, surface in pairs]
        return replace(tokens, words=words)

    def as_copied(self, source: Sentence) -> Sentence:
        """Respell a source's numbers and kanji as the target language would write a copy."""
        target = self.config.target
        surfaces = list(source.surfaces)
        respells_kanji = self.config.source.code == "ja" and target.code == "zh"
        script = "traditional" if script_of(target.tag) == "Hant" else target.script
        for place, word in enumerate(source.words):
            if word == NUMBER and self.target_language.is_raw:
                surfaces[place] = self.writer.habits.number(source, place)
            elif respells_kanji and word not in KINDS:
                surfaces[place] = respell_kanji(surfaces[place], script)
        return replace(source, surfaces=surfaces)

    def write(self, decoded: Decoded, sentences: Sequence[Sentence]) -> list[str]:
        """Turn the search's output for the `sentences` into a text for each candidate.

        This chooses the case of each word, fills in the copied tokens, and joins them all.
        """
        outputs = decoded.outputs
        # An output token packs two numbers: 1 + the source position that it copies, and its word.
        copy_numbers, word_ids = unpack(outputs.values)
        words = outputs.with_values(word_ids)
        word_rows = words.tolist()
        copy_rows = outputs.with_values(copy_numbers - 1).tolist()  # -1 where nothing is copied
        if self.target_language.orthography.capitalises and self.target_language.is_raw:
            case_rows = self.writer.chosen_cases(
                sentences, decoded.sentence, words, self.source_language, self.lexicon
            )
        else:
            case_rows = [[-1] * len(row) for row in word_rows]  # -1 is a word's usual case

        sources = [self.as_copied(sentence) for sentence in sentences]
        texts = []
        for candidate, sentence in enumerate(decoded.sentence.tolist()):
            source = sources[sentence]
            columns = zip(
                word_rows[candidate], copy_rows[candidate], case_rows[candidate], strict=True
            )
            tokens = [Token(word, copy, case) for word, copy, case in columns]
            if not tokens:  # everything was dropped, and the source says more than an empty line
                tokens = [Token(0, copy=place) for place in range(len(source))]
            texts.append(self.target_language.detokenize(repair_markup(tokens, source), source))
        return texts

    def links(
        self, sources: Sequence[Sentence], targets: Sequence[Sentence]
    ) -> list[list[tuple[int, int]]]:
        """The word links of finished translations, each as a source and a target position."""
        sources = [sentence[:MOST_ALIGNED] for sentence in sources]
        targets = [sentence[:MOST_ALIGNED] for sentence in targets]
        source_ids = self.source_language.encode(sources)
        target_ids = self.target_language.encode(targets)
        # For each target token: the source token that it repeats, or -1.
        copy_links = list(map(shared_tokens, sources, targets))
        hints = hints_for(
            self.encoder, sources, targets, Ragged.from_lists(copy_links, self.device)
        )
        source_stems, target_stems = self.stems(source_ids, target_ids)
        aligned = unpacked_lists(self.aligner.align(source_stems, target_stems, hints))

        all_links = []
        for aligner_links, copied_from in zip(aligned, copy_links, strict=True):
            # A token that is a copy links to its original alone, whatever the aligner says.
            links = {(i, j) for i, j in aligner_links if copied_from[j] < 0}
            links |= {(i, j) for j, i in enumerate(copied_from) if i >= 0}
            all_links.append(sorted(links))
        return all_links
