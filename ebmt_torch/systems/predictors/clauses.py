"""The clause tagger on its own: for tagged columns, and for raw Chinese."""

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


def is_column_file(lines: Sequence[str]) -> bool:
    """A word and then a POS tag in Latin letters, on most of the first lines."""
    rows = [(line.split(), "\t" in line) for line in lines[:50] if line.strip()]
    tagged = [
        row
        for row, has_tab in rows
        if len(row) > 1 and all(map(str.isascii, row[1:])) and (has_tab or len(row[0]) <= 4)
    ]
    return 2 * len(tagged) > len(rows)


class ClauseTagger(nn.Module):
    """Finds relative clauses in Chinese text or columns.

    Two CRFs, since a user's words and POS tags differ from those that we give raw text.
    """

    def __init__(self, config: ClauseConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.language = Language(text.source)
        self.for_columns = ClauseFinder(config)
        self.for_raw_text = ClauseFinder(config)
        self.pos_column: Tensor = nn.Buffer(torch.zeros((), dtype=torch.long))

    def use_shipped(self) -> None:
        """Take a copy of the tagger that comes with the package, for text and for columns."""
        self.for_raw_text.use_shipped()

    @torch.no_grad()
    def find(self, lines: Sequence[str]) -> list[list[Span]]:
        """Each line's clauses, as offsets into its cleaned text without spaces."""
        require_lines(lines)
        if self.for_raw_text.shipped is not None:
            texts = [self.language.clean(line).replace(" ", "") for line in lines]
            spans, probs = self.for_raw_text.shipped(texts)
            return likeliest_spans(spans, probs, len(lines), self.for_raw_text.threshold)
        sentences = list(map(self.language.tokenize, lines))
        found = self.for_raw_text.find(list(map(tag_words, sentences)))
        offsets = [character_offsets(sentence.surfaces) for sentence in sentences]
        return [[(at[a], at[b]) for a, b in row] for at, row in zip(offsets, found, strict=True)]

    def predict(self, lines: Sequence[str]) -> list[str]:
        """A column file gets a last column of B, I and O. Raw text gets brackets."""
        require_lines(lines)
        if is_conllu(lines):
            raise EbmtError(
                "give raw text or columns of word and POS; CoNLL-U is only for training"
            )
        if not is_column_file(lines):
            return list(map(self._bracketed, lines, self.find(lines)))
        is_shipped = self.for_raw_text.shipped is not None  # it reads the words alone
        column = int(self.pos_column)
        if not column and not is_shipped:
            raise EbmtError("this model learned from a parallel corpus, so it takes only raw text")
        tables = read_tables(lines, "the input", column + 1)
        finder = self.for_raw_text if is_shipped else self.for_columns
        found = finder.find([[(row[0], row[column]) for row in x] for x in tables])
        return append_column(lines, list(map(tags_of, found, map(len, tables))))

    def _bracketed(self, line: str, spans: Sequence[Span]) -> str:
        cleaned = self.language.clean(line)
        same_length = len("".join(line.split())) == len(cleaned.replace(" ", ""))
        characters = list(line if same_length or not spans else cleaned)
        places = [at for at, character in enumerate(characters) if not character.isspace()]
        for start, end in spans:
            characters[places[start]] = "[" + characters[places[start]]
            characters[places[end - 1]] += "]"
        return "".join(characters)
