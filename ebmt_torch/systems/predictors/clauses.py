"""The clause tagger on its own: for tagged columns, and for raw Chinese.

It finds relative clauses with their head nouns, as in [我昨天买的书]很有意思, "[the book that I
bought yesterday] is very interesting". A *column file* has a word and its part of speech
(POS) on each line, and a blank line after each sentence.

A `ClauseFinder` is a conditional random field (CRF) that tags the first word of a clause B, its
other words I, and all else O. A `Span` is a clause's start and end. The *shipped* tagger is a
trained one that comes with the package, and needs no POS tags.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.clauses.finder import ClauseConfig, ClauseFinder
from ebmt_torch.components.clauses.labels import character_offsets, tag_words
from ebmt_torch.components.clauses.spans import likeliest_spans
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import is_conllu
from ebmt_torch.io.formats.tagged import Span, append_column, read_tables, tags_of
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import require_lines

_SAMPLED_LINES = 50  # so many lines are read to tell a column file from raw text
_LONGEST_WORD = 4  # characters; a longer run before a space is raw text


def _is_tagged_word(line: str) -> bool:
    cells = line.split()
    if len(cells) < 2:
        return False
    has_latin_tags = all(cell.isascii() for cell in cells[1:])
    starts_with_word = "\t" in line or len(cells[0]) <= _LONGEST_WORD
    return has_latin_tags and starts_with_word


def is_column_file(lines: Sequence[str]) -> bool:
    """Says whether most of the first lines have a word and then a POS tag in Latin letters.

    Below, 我 is "I", 买 is "buy", and 我买的书 is "the book that I bought".

    >>> is_column_file(["我 PN", "买 VV"]), is_column_file(["我买的书"])
    (True, False)
    """
    sample = [line for line in lines[:_SAMPLED_LINES] if line.strip()]
    tagged = [line for line in sample if _is_tagged_word(line)]
    return 2 * len(tagged) > len(sample)


class ClauseTagger(nn.Module):
    """Finds relative clauses in Chinese text or columns.

    It has two CRFs, since a user's words and POS tags differ from those that we give raw text.
    """

    def __init__(self, config: ClauseConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.language = Language(text.source)
        self.for_columns = ClauseFinder(config)
        self.for_raw_text = ClauseFinder(config)
        # Where the training file had its POS tags. It stays 0 if there was no such file.
        self.pos_column: Tensor = nn.Buffer(torch.zeros((), dtype=torch.long))

    def use_shipped(self) -> None:
        """Takes a copy of the tagger that comes with the package, for text and for columns."""
        self.for_raw_text.use_shipped()

    @torch.no_grad()
    def find(self, lines: Sequence[str]) -> list[list[Span]]:
        """Gives each line's clauses, as offsets into its cleaned text without spaces."""
        require_lines(lines)
        if self.for_raw_text.shipped is not None:
            texts = [self.language.clean(line).replace(" ", "") for line in lines]
            spans, probs = self.for_raw_text.shipped(texts)
            return likeliest_spans(spans, probs, len(lines), self.for_raw_text.threshold)
        sentences = [self.language.tokenize(line) for line in lines]
        word_spans = self.for_raw_text.find([tag_words(sentence) for sentence in sentences])
        character_spans = []
        for sentence, clauses in zip(sentences, word_spans, strict=True):
            offsets = character_offsets(sentence.surfaces)
            character_spans.append([(offsets[start], offsets[end]) for start, end in clauses])
        return character_spans

    def predict(self, lines: Sequence[str]) -> list[str]:
        """Adds a last column of B, I and O to a column file, or brackets to raw text."""
        require_lines(lines)
        if is_conllu(lines):
            raise EbmtError(
                "give raw text or columns of word and POS; CoNLL-U is only for training"
            )
        if is_column_file(lines):
            return self._with_tag_column(lines)
        clauses = self.find(lines)
        return [self._bracketed(line, spans) for line, spans in zip(lines, clauses, strict=True)]

    def _with_tag_column(self, lines: Sequence[str]) -> list[str]:
        is_shipped = self.for_raw_text.shipped is not None  # it reads the words alone
        pos_column = int(self.pos_column)
        if not pos_column and not is_shipped:
            raise EbmtError("this model learned from a parallel corpus, so it takes only raw text")
        tables = read_tables(lines, "the input", pos_column + 1)  # one for each sentence
        sentences = []
        for table in tables:
            sentences.append([(row[0], row[pos_column]) for row in table])
        finder = self.for_raw_text if is_shipped else self.for_columns
        clauses = finder.find(sentences)
        tags = [tags_of(spans, len(table)) for spans, table in zip(clauses, tables, strict=True)]
        return append_column(lines, tags)

    def _bracketed(self, line: str, spans: Sequence[Span]) -> str:
        """Puts brackets around spans, which count the cleaned line's characters but not spaces."""
        cleaned = self.language.clean(line)
        # The line stays as it was written, unless cleaning has moved the characters.
        is_same_length = len("".join(line.split())) == len(cleaned.replace(" ", ""))
        characters = list(line if is_same_length or not spans else cleaned)
        places = [place for place, character in enumerate(characters) if not character.isspace()]
        for start, end in spans:
            first = places[start]
            last = places[end - 1]
            characters[first] = "[" + characters[first]
            characters[last] = characters[last] + "]"
        return "".join(characters)
