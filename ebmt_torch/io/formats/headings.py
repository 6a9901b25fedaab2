"""Understanding the heading of a table's column, such as "Source (en-US)", "msgstr" or "译文".

A heading is cut into words, and each word is looked up. A word may give the column a role (source,
target, reference or id), a language, or a variety of a language, such as `us` or `traditional`.
One unknown word is enough to make the cell no heading, so that a sentence is not mistaken for one.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from ebmt_torch.text.language_codes import LANGUAGES, VARIETIES, language_names, primary

_WORDS_OF_ROLE = {
    "source": "source src original msgid quelle quelltext ausgangstext origen оригинал "
    "原文 源文 源语言 ソース",
    "target": "target tgt trg translation msgstr ziel zieltext übersetzung cible traduction "
    "destino traducción перевод 译文 譯文 訳文 翻译 翻訳 目标语言",
    "reference": "reference references ref",
    "id": "id identifier no nr key index row # 编号 序号 番号",
}
# These only hint at a role. A column with one of the words above is preferred.
_VAGUE_WORDS_OF_ROLE = {
    "source": "input sentence segment text term",
    "target": "translated output label voice",
}
# After a heading's first word, these add nothing: "Target text" is just "Target".
_FILLERS = ["text", "sentence", "segment", "string", "phrase", "term", "language", "lang"]
_FILLERS += ["句子", "文本"]

_LONGEST_HEADING = 60  # characters; the rest of a cell is not read
_MOST_COLUMNS = 100  # that are read of a row which may be a header


def _by_word(words_of_role: Mapping[str, str]) -> dict[str, str]:
    return {word: role for role, words in words_of_role.items() for word in words.split()}


_VAGUE_WORDS = _by_word(_VAGUE_WORDS_OF_ROLE)
# The meaning of a word is a role, or the code of a language: "english" means `en`.
_MEANINGS = _by_word(_WORDS_OF_ROLE) | _VAGUE_WORDS | LANGUAGES

# Chinese and Japanese have no spaces, so the words that we know are tried first, longest first.
_NON_ASCII_WORDS = [word for word in (*_MEANINGS, *VARIETIES, *_FILLERS) if not word.isascii()]
_NON_ASCII_WORDS.sort(key=len, reverse=True)
# In `source_text2`: source and text. In `中文译文`: 中文 and 译文. A full stop counts as a word,
# and as it is an unknown one, "English." is no heading.
_WORD = re.compile("|".join([*_NON_ASCII_WORDS, r"[^\W\d_]+", "[#.?!。]"]))
_CAMEL_CASE_JOINT = re.compile("(?<=[a-z])(?=[A-Z])")  # between the two words of `sourceText`


def _meanings_for(cell: str, codes: Iterable[str | None]) -> dict[str, str]:
    """Add to the usual words the cell's names of languages, such as Anglais, and these codes."""
    meanings = dict(_MEANINGS)
    code_of_name = language_names()
    for word in _WORD.findall(cell.lower()):
        if word in code_of_name:
            meanings[word] = code_of_name[word]
    for code in codes:
        if code:
            language = primary(code)  # `pt` for pt-BR
            meanings[language] = language
    return meanings


def _words(cell: str, meanings: Mapping[str, str]) -> list[str]:
    """Cut a cell into words. From the first bracket on, the unknown ones are dropped as remarks."""
    text = _CAMEL_CASE_JOINT.sub(" ", cell).lower()
    main_part, _, remark = text.replace("（", "(").partition("(")
    words = _WORD.findall(main_part)
    if not words:
        return []
    for word in _WORD.findall(remark):
        if word in meanings or word in VARIETIES:
            words.append(word)
    return words


def _variety(words: Sequence[str]) -> str:
    """Give the first variety that is named. A lone `jp` or `cn` is a language instead."""
    if len(words) > 1:
        for word in words:
            if word in VARIETIES:
                return VARIETIES[word]
    return ""


def _telling_words(words: Sequence[str], meanings: Mapping[str, str]) -> list[str]:
    """Drop the fillers and the varieties, unless one leads and has a meaning, as "Text" has."""
    leading = next((word for word in words if word in meanings or word not in VARIETIES), "")
    others = [word for word in words if word not in VARIETIES and word not in _FILLERS]
    return [leading, *others]


@dataclass(frozen=True)
class Heading:
    """What one cell of a table's header says about its column.

    >>> heading = Heading.of("Source (en-US)")
    >>> sorted(heading.meanings), heading.variety
    (['en', 'source'], 'us')
    >>> Heading.of("Source of the Nile").meanings
    frozenset()
    """

    meanings: frozenset[str] = frozenset()  # roles and language codes; none if it is no heading
    is_vague: bool = False  # whether all its words only hint at a role, as "Input" does
    variety: str = ""

    @property
    def languages(self) -> frozenset[str]:
        """The meanings that are not roles."""
        return self.meanings - set(_WORDS_OF_ROLE)

    @staticmethod
    def of(cell: str, codes: Iterable[str | None] = ()) -> "Heading":
        """Read a cell. `codes` are the languages that the user expects, however rare they are."""
        cell = cell[:_LONGEST_HEADING]
        meanings = _meanings_for(cell, codes)
        words = _words(cell, meanings)
        telling_words = _telling_words(words, meanings)
        if any(word not in meanings for word in telling_words):
            return Heading()
        return Heading(
            meanings=frozenset(meanings[word] for word in telling_words),
            is_vague=all(word in _VAGUE_WORDS for word in telling_words),
            variety=_variety(words),
        )


def is_header(cells: Sequence[str], codes: Sequence[str | None] = ()) -> bool:
    """Say whether a row has two headings, each with a meaning that the other lacks.

    >>> is_header(["English", "中文"])
    True
    >>> is_header(["English", "英语"])  # both mean `en`, so this is a pair to learn
    False
    """
    distinct = {Heading.of(cell, codes).meanings for cell in cells[:_MOST_COLUMNS]}
    for first, second in combinations(distinct, 2):
        if not first.issubset(second) and not second.issubset(first):
            return True
    return False


def _first_column(headings: Sequence[Heading], meaning: str) -> int | None:
    for column, heading in enumerate(headings):
        if meaning in heading.meanings:
            return column
    return None


def side_columns(cells: Sequence[str], codes: Sequence[str | None]) -> list[int | None]:
    """Find the source's column and the target's in a header: by language, or else by role.

    `codes` are the two languages, if they are known. A column that is not found is None.

    >>> side_columns(["id", "Translation", "English"], ["en", "fr"])
    [2, 1]
    """
    headings = [Heading.of(cell, codes) for cell in cells]
    columns = []
    for code, role in zip(codes, ("source", "target"), strict=True):
        column = _first_column(headings, primary(code)) if code else None
        if column is None:
            column = _first_column(headings, role)
        columns.append(column)
    return columns
