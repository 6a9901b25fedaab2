"""What the heading of a table's column says about it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

from ebmt_torch.text.language_codes import LANGUAGES, VARIETIES, language_names, primary

_NAMES = {
    "source": "source src original msgid quelle quelltext ausgangstext origen оригинал "
    "原文 源文 源语言 ソース",
    "target": "target tgt trg translation msgstr ziel zieltext übersetzung cible traduction "
    "destino traducción перевод 译文 譯文 訳文 翻译 翻訳 目标语言",
    "reference": "reference references ref",
    "id": "id identifier no nr key index row # 编号 序号 番号",
}
_WEAK_NAMES = {  # these give way to any of the above
    "source": "input sentence segment text term",
    "target": "translated output label voice",
}
_WEAK = {name: role for role, names in _WEAK_NAMES.items() for name in names.split()}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLES |= _WEAK | LANGUAGES
_FILLERS = "text sentence segment string phrase term language lang 句子 文本"
_CJK = [name for name in (*_ROLES, *VARIETIES, *_FILLERS.split()) if not name.isascii()]
_WORD = re.compile("|".join([*sorted(_CJK, key=len, reverse=True), r"[^\W\d_]+", "[#.?!。]"]))


def _foreign_names(cell: str) -> dict[str, str]:
    """Those of languages, such as Anglais or Französisch, that the cell may hold."""
    names = language_names()
    return {word: names[word] for word in _WORD.findall(cell[:60].lower()) if word in names}


@dataclass(frozen=True)
class Heading:
    """The meaning of one cell of a table's header."""

    roles: frozenset[str] = frozenset()  # a side or `id`, a language, or both
    is_weak: bool = False
    variety: str = ""

    @property
    def languages(self) -> frozenset[str]:
        return self.roles - set(_NAMES)

    @staticmethod
    def of(cell: str, codes: Iterable[str | None] = ()) -> "Heading":
        """It has no roles unless all its words are known, as in "Source (en-US)"."""
        known = (
            _ROLES | _foreign_names(cell) | {primary(code): primary(code) for code in codes if code}
        )
        text = re.sub("(?<=[a-z])(?=[A-Z])", " ", cell[:60]).lower()
        outside, _, inside = text.replace("（", "(").partition("(")
        words = _WORD.findall(outside)
        words += [x for x in _WORD.findall(inside) if words and (x in known or x in VARIETIES)]
        kinds = [VARIETIES[x] for at, x in enumerate(words) if x in VARIETIES and (at or words[1:])]
        first = next((x for x in words if x in known or x not in VARIETIES), "")
        words = [first, *(x for x in words if x not in VARIETIES and x not in _FILLERS.split())]
        if not all(word in known for word in words):
            return Heading()
        roles = frozenset(known[word] for word in words)
        return Heading(roles, all(word in _WEAK for word in words), "".join(kinds[:1]))


def is_header(cells: Sequence[str], codes: Sequence[str | None] = ()) -> bool:
    """Two headings that differ in meaning. "English, 英语" is a pair to learn."""
    meanings = {Heading.of(cell, codes).roles for cell in cells[:100]}
    return any(a - b and b - a for a, b in combinations(meanings, 2))


def side_columns(cells: Sequence[str], codes: Sequence[str | None]) -> list[int | None]:
    """The first column for the source and for the target: by its language, or else by its role."""
    roles = [Heading.of(cell, codes).roles for cell in cells]
    wanted = [
        (primary(x or side), side) for x, side in zip(codes, ("source", "target"), strict=True)
    ]
    return [
        next((at for role in own for at, x in enumerate(roles) if role in x), None)
        for own in wanted
    ]
