"""Terms that must be translated in a given way, or not at all."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import regex

from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import MARKUP, split_literals
from ebmt_torch.text.messages.marks import without_marks
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.case import upper

CARRIED = "<placeholder>"  # the word of a term that is carried over
_EDGE = r"[\p{L}\p{M}\p{N}_--\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Thai}]"


def _whole(pattern: str, flags: int = 0, **names: Any) -> regex.Pattern[str]:
    """Not as part of a longer word, in the scripts that show where words end."""
    before, after = f"(?:(?<!{_EDGE})|(?!{_EDGE}))", f"(?:(?!{_EDGE})|(?<!{_EDGE}))"
    return regex.compile(f"{before}(?:{pattern}){after}", regex.V1 | flags, **names)


@lru_cache(maxsize=1 << 14)
def _finder(target: str) -> regex.Pattern[str]:
    loose = regex.escape(target, literal_spaces=True).replace(" ", r"\s").replace("'", "['’]")
    return _whole(loose, regex.IGNORECASE)


def _outside_literals(pattern: regex.Pattern[str], text: str) -> list[regex.Match[str]]:
    """A match may hold a whole number or identifier, as "Node.js 20" does."""
    matches, end = list(pattern.finditer(text)), 0
    for piece, kind in split_literals(text) if matches else ():
        start, end = end, end + len(piece)
        for match in [x for x in matches if kind and x.start() < end and start < x.end()]:
            if kind in MARKUP or not (match.start() <= start and end <= match.end()):
                matches.remove(match)
    return matches


@dataclass(frozen=True)
class Use:
    start: int  # characters
    end: int
    targets: Sequence[str]  # any will do, and the first is best


class Glossary:
    """A term with no target stays as it is. Its case counts, as does that of one in capitals."""

    def __init__(
        self, terms: Iterable[tuple[str, str]], source: Language, target: Language
    ) -> None:
        self.terms: dict[str, list[str]] = {}
        self._cleaners = source.clean, target.clean
        for term, translation in terms:
            term, translation = source.clean(term), target.clean(translation or term)
            is_exact = term.isupper() or (term == translation and not term.islower())
            self.terms.setdefault(term if is_exact else term.lower(), []).append(translation)
        self.terms.pop("", None)
        self._pattern = _whole(r"\L<terms>", regex.IGNORECASE, terms=list(self.terms) or ["\0"])

    @property
    def targets(self) -> list[str]:
        return [targets[0] for targets in self.terms.values()]

    def uses(self, text: str) -> list[Use]:
        """The longest from left to right, in a cleaned text and outside its literals."""
        return [
            Use(*match.span(), targets)
            for match in (_outside_literals(self._pattern, text) if self.terms else ())
            if (targets := self.terms.get(match[0]) or self.terms.get(match[0].lower()))
        ]

    def is_obeyed(self, source: str, translation: str) -> bool:
        if not self.terms:
            return True
        source, translation = (
            clean(without_marks(x)[0])
            for clean, x in zip(self._cleaners, (source, translation), strict=True)
        )
        needed = Counter(tuple(use.targets) for use in self.uses(source))
        return all(
            sum(len(_outside_literals(_finder(target), translation)) for target in targets) >= count
            for targets, count in needed.items()
        )

    def spelled(self, source: str, translation: str) -> str:
        """A term with a capital has just the glossary's case, unless the source shouts it."""
        for use in self.uses(source):
            typed = source[use.start : use.end]
            is_shouted = typed.isupper() and len(typed) > 1 and typed not in self.terms
            for target in (upper(x, "") if is_shouted else x for x in use.targets):
                if target == target.lower():
                    continue
                for found in _outside_literals(_finder(target), translation):
                    start, end = found.span()
                    translation = (
                        translation[:start] + _in_case_of(target, found) + translation[end:]
                    )
        return translation

    def masked(self, source: str, language: Language) -> Sentence:
        """With the translation of each term as a placeholder."""
        parts, done = [], 0
        for use in [*self.uses(source), Use(len(source), len(source), ())]:
            parts.append(language.tokenize_all(source[done : use.start]))
            parts[-1].spaced[:1] = [source[done : done + 1] == " "] * bool(parts[-1])
            is_spaced = source[: use.start].endswith(" ")
            parts += [Sentence([CARRIED], [x], [is_spaced]) for x in use.targets[:1]]
            done = use.end
        return Sentence.cat(parts)


def _in_case_of(target: str, found: regex.Match[str]) -> str:
    pairs = zip(target, found[0], strict=False)
    own = "".join(x if x.isalpha() else y for x, y in pairs)
    return own if len(target) == len(found[0]) and not found[0].isupper() else found[0]
