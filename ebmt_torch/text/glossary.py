"""Terms that must be translated in a given way, or not at all."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import accumulate

import regex

from ebmt_torch.catalogues.messages.marks import size_of, without_marks
from ebmt_torch.catalogues.messages.projection import token_ends
from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import MARKUP, split_literals
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.case import upper

CARRIED = "<placeholder>"  # the word of a term that is carried over
_EDGE = r"[\p{L}\p{M}\p{N}_--\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Thai}]"
_IN_A_WORD = regex.compile(f"{_EDGE}{{2}}", regex.V1)
_SEGMENTED = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}ー]{2}")  # by our tokenisers


@lru_cache(maxsize=1 << 14)
def _finder(target: str) -> regex.Pattern[str]:
    """Not as part of a longer word, in the scripts that show where words end."""
    loose = regex.escape(target, literal_spaces=True).replace(" ", r"\s").replace("'", "['’]")
    before = f"(?:(?<!{_EDGE})|(?!{_EDGE}))"
    after = f"(?:(?!{_EDGE})|(?<!{_EDGE}))"
    return regex.compile(f"{before}(?:{loose}){after}", regex.V1 | regex.IGNORECASE)


def _literals(text: str) -> list[tuple[int, int, str]]:
    pieces = list(split_literals(text))
    ends = accumulate(len(piece) for piece, _ in pieces)
    return [(end - len(x), end, kind) for (x, kind), end in zip(pieces, ends, strict=True) if kind]


def _is_clear(start: int, end: int, literals: Iterable[tuple[int, int, str]]) -> bool:
    """A term may hold a whole number or identifier, as "Node.js 20" does, but no markup."""
    touched = ((a, b, kind) for a, b, kind in literals if a < end and start < b)
    return all(kind not in MARKUP and start <= a and b <= end for a, b, kind in touched)


def _outside_literals(pattern: regex.Pattern[str], text: str) -> list[regex.Match[str]]:
    literals = _literals(text) if (matches := list(pattern.finditer(text))) else []
    return [match for match in matches if _is_clear(*match.span(), literals)]


def _folded(text: str) -> str:
    """In lower case, and just as long."""
    return text.replace("İ", "i").lower().replace("ς", "σ")


@dataclass(frozen=True)
class Use:
    """One place in a source where a term of the glossary stands."""

    start: int  # characters
    end: int
    targets: Sequence[str]  # any will do, and the first is best


class Glossary:
    """Terms with their required translations.

    A term with no target stays as it is. Its case counts, as does that of one in capitals.

    Terms that differ only in case each keep their own translation.
    """

    def __init__(
        self, terms: Iterable[tuple[str, str]], source: Language, target: Language
    ) -> None:
        self.terms: dict[str, list[str]] = {}
        self._language = source
        self._cleaners = (source.clean, target.clean)
        self._in_any_case: dict[str, str] = {}  # the term that serves for each folded form
        for term, translation in terms:
            term, translation = source.clean(term), target.clean(translation or term)
            self.terms.setdefault(term, []).append(translation)
            is_exact = term.isupper() or (term == translation and not term.islower())
            if not is_exact and (term.islower() or _folded(term) not in self._in_any_case):
                self._in_any_case[_folded(term)] = term
        self.terms.pop("", None)
        sizes = defaultdict[str, set[int]](set)
        for term in self.terms:
            sizes[_folded(term[0])].add(len(term))
        self._sizes = {first: sorted(own, reverse=True) for first, own in sizes.items()}
        self._last: tuple[str, list[Use]] = "", []  # each candidate asks about the same source

    @property
    def targets(self) -> list[str]:
        return [targets[0] for targets in self.terms.values()]

    def _found(self, text: str) -> Iterator[Use]:
        folded = _folded(text)
        literals = cache(lambda: _literals(text))
        done = 0
        ends = cache(lambda: set(token_ends(self._language.tokenize_all(text))))

        def is_edge(at: int) -> bool:
            if _SEGMENTED.fullmatch(pair := text[max(at - 1, 0) : at + 1]):
                return size_of(text[:at]) in ends()
            return not _IN_A_WORD.fullmatch(pair)

        for start, first in enumerate(folded):
            for end in (start + x for x in self._sizes.get(first, ()) if start + x <= len(text)):
                term = text[start:end]
                term = term if term in self.terms else self._in_any_case.get(folded[start:end], "")
                is_free = term and start >= done and is_edge(start) and is_edge(end)
                if is_free and _is_clear(start, end, literals()):
                    yield Use(start, done := end, self.terms[term])

    def uses(self, text: str) -> list[Use]:
        """From left to right, the longest that stands at word edges and outside the literals."""
        if (last := self._last)[0] != text:
            self._last = last = text, list(self._found(text))
        return last[1]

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
        parts = []
        done = 0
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
