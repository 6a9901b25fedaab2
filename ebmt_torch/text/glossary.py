"""Terms that must be translated in a given way, or not at all.

A `Glossary` finds its terms in a source, and checks that a translation has their targets. A term
counts only as whole words, and never inside markup such as code or a URL.

Given the term "file" with the target "Datei", the source "Open the File" has one `Use`, at the
characters 9 to 13. "Öffne die Datei" obeys the glossary, and "Öffne die Akte" does not. "profile"
has no use.

A *literal* is a span that is copied and not translated, such as a number. Those that must never be
lost, such as code, tags and URLs, are *markup*. A `Language` is one side's tokeniser, whose `clean`
normalises characters and spaces. A *folded* text is one in lower case.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import regex

from ebmt_torch.catalogues.messages.marks import size_of, without_marks
from ebmt_torch.catalogues.messages.projection import token_ends
from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import MARKUP, split_literals
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.case import upper

CARRIED = "<placeholder>"  # the token that `masked` puts for a term; the search only copies it

# A letter or digit of a script whose spaces show where words end: a, я or 7, but not 漢.
_LETTER = r"[\p{L}\p{M}\p{N}_--\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Thai}]"
_TWO_LETTERS = regex.compile(f"{_LETTER}{{2}}", regex.V1)  # ab
# Two Chinese or Japanese characters. Only a tokeniser can tell whether a word ends between them.
_TWO_UNSPACED = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}ー]{2}")


@dataclass(frozen=True)
class Use:
    """One place in a source where a term of the glossary stands."""

    start: int  # characters
    end: int
    targets: Sequence[str]  # any will do, and the first is best


class _Literal(NamedTuple):
    """Where a number, a URL or the like stands in a text."""

    start: int  # characters
    end: int
    kind: str


def _literals(text: str) -> list[_Literal]:
    literals = []
    start = 0
    for piece, kind in split_literals(text):
        end = start + len(piece)
        if kind:
            literals.append(_Literal(start, end, kind))
        start = end
    return literals


def _is_clear(start: int, end: int, literals: Iterable[_Literal]) -> bool:
    """Whether a term may stand in this span.

    It may hold a whole number or identifier, as "Node.js 20" does, but no markup.
    """
    for literal in literals:
        overlaps = literal.start < end and start < literal.end
        is_inside = start <= literal.start and literal.end <= end
        if overlaps and (literal.kind in MARKUP or not is_inside):
            return False
    return True


@lru_cache(maxsize=1 << 14)
def _target_pattern(target: str) -> regex.Pattern[str]:
    """For "l'eau", it matches "L’eau" too, but not the start of "l'eaux"."""
    escaped = regex.escape(target, literal_spaces=True)
    loose = escaped.replace(" ", r"\s").replace("'", "['’]")
    # Neither end may lie between two letters.
    before = f"(?:(?<!{_LETTER})|(?!{_LETTER}))"
    after = f"(?:(?!{_LETTER})|(?<!{_LETTER}))"
    return regex.compile(f"{before}(?:{loose}){after}", regex.V1 | regex.IGNORECASE)


def _occurrences(target: str, translation: str) -> list[regex.Match[str]]:
    """The places where a term's target stands in a translation."""
    matches = list(_target_pattern(target).finditer(translation))
    if not matches:
        return []
    literals = _literals(translation)
    return [match for match in matches if _is_clear(match.start(), match.end(), literals)]


def _folded(text: str) -> str:
    """The text in lower case, and just as long, which `str.lower` alone does not promise."""
    return text.replace("İ", "i").lower().replace("ς", "σ")


def _in_case_of(target: str, written: str) -> str:
    """Give `written`, a translation's spelling of the `target`, the case that the target has.

    So "iphone" becomes "iPhone". A text that is all in capitals stays as it is.
    """
    if len(target) != len(written) or written.isupper():
        return written
    characters = []
    for wanted, character in zip(target, written, strict=True):
        characters.append(wanted if wanted.isalpha() else character)
    return "".join(characters)


class _Source:
    """A text in which terms are sought. Its literals and tokens are worked out only if needed."""

    def __init__(self, text: str, language: Language) -> None:
        self.text = text
        self.language = language

    @cached_property
    def literals(self) -> list[_Literal]:
        return _literals(self.text)

    @cached_property
    def token_ends(self) -> set[int]:
        """Where each token ends, counted in the characters that are not spaces."""
        return set(token_ends(self.language.tokenize_all(self.text)))

    def is_word_edge(self, position: int) -> bool:
        both_sides = self.text[max(position - 1, 0) : position + 1]
        if _TWO_UNSPACED.fullmatch(both_sides):
            return size_of(self.text[:position]) in self.token_ends
        return not _TWO_LETTERS.fullmatch(both_sides)

    def may_hold_term(self, start: int, end: int) -> bool:
        is_whole_words = self.is_word_edge(start) and self.is_word_edge(end)
        return is_whole_words and _is_clear(start, end, self.literals)


class Glossary:
    """Terms with their required translations.

    A term with no target is its own translation. A term is found in any case, with two exceptions
    that must match exactly: one all in capitals, such as "US", and one that has a capital and is
    its own translation, such as "Word". Terms that differ only in case each keep their own
    translation.
    """

    def __init__(
        self, terms: Iterable[tuple[str, str]], source: Language, target: Language
    ) -> None:
        self.terms: dict[str, list[str]] = {}
        self._source_language = source
        self._target_language = target
        self._in_any_case: dict[str, str] = {}  # the term that serves for each folded form
        for typed_term, typed_translation in terms:
            term = source.clean(typed_term)
            translation = target.clean(typed_translation or typed_term)
            self.terms.setdefault(term, []).append(translation)
            is_case_sensitive = term.isupper() or (term == translation and not term.islower())
            if is_case_sensitive:
                continue
            if term.islower() or _folded(term) not in self._in_any_case:
                self._in_any_case[_folded(term)] = term
        self.terms.pop("", None)

        # By their first letter: the lengths of the terms, longest first.
        lengths = defaultdict[str, set[int]](set)
        for term in self.terms:
            lengths[_folded(term[0])].add(len(term))
        self._lengths = {first: sorted(sizes, reverse=True) for first, sizes in lengths.items()}
        # The last text with its uses, as each candidate asks about the same source. They are one
        # tuple, so that no thread sees the text of one call with the uses of another.
        self._last: tuple[str, list[Use]] = ("", [])

    @property
    def targets(self) -> list[str]:
        """The best translation of each term."""
        return [targets[0] for targets in self.terms.values()]

    def _search(self, text: str) -> Iterator[Use]:
        source = _Source(text, self._source_language)
        folded = _folded(text)
        done = 0  # the end of the last use
        for start, first in enumerate(folded):
            if start < done:
                continue
            for length in self._lengths.get(first, ()):
                end = start + length
                if end > len(text):
                    continue
                term = text[start:end]
                if term not in self.terms:
                    term = self._in_any_case.get(folded[start:end], "")
                if term and source.may_hold_term(start, end):
                    yield Use(start, end, self.terms[term])
                    done = end
                    break

    def uses(self, text: str) -> list[Use]:
        """The terms of a source, from left to right. Of those that start together, the longest."""
        last_text, uses = self._last
        if text != last_text:
            uses = list(self._search(text))
            self._last = (text, uses)
        return uses

    def is_obeyed(self, source: str, translation: str) -> bool:
        """Whether the translation has a target for each use of a term in the source."""
        if not self.terms:
            return True
        source, _ = without_marks(source)
        source = self._source_language.clean(source)
        translation, _ = without_marks(translation)
        translation = self._target_language.clean(translation)
        needed = Counter(tuple(use.targets) for use in self.uses(source))
        for targets, count in needed.items():
            present = sum(len(_occurrences(target, translation)) for target in targets)
            if present < count:
                return False
        return True

    def spelled(self, source: str, translation: str) -> str:
        """Correct the case of the terms' targets in a translation.

        A target with a capital is written as the glossary has it. If the source puts a term all in
        capitals, and the glossary does not, its target is put in capitals too.
        """
        for use in self.uses(source):
            typed = source[use.start : use.end]
            is_shouted = typed.isupper() and len(typed) > 1 and typed not in self.terms
            for target in use.targets:
                if is_shouted:
                    target = upper(target, "")
                if target == target.lower():
                    continue
                for match in _occurrences(target, translation):
                    start, end = match.span()
                    respelled = _in_case_of(target, match[0])
                    translation = translation[:start] + respelled + translation[end:]
        return translation

    def masked(self, source: str, language: Language) -> Sentence:
        """Tokenise a source, with the translation of each term as a placeholder in its place.

        "Open the file" becomes "Open the Datei", whose last token can only be copied.
        """

        def between_terms(start: int, end: int) -> Sentence:
            tokens = language.tokenize_all(source[start:end])
            if tokens:
                tokens.spaced[0] = source.startswith(" ", start)
            return tokens

        parts = []
        done = 0
        for use in self.uses(source):
            parts.append(between_terms(done, use.start))
            is_spaced = source[: use.start].endswith(" ")
            parts.append(Sentence([CARRIED], [use.targets[0]], [is_spaced]))
            done = use.end
        parts.append(between_terms(done, len(source)))
        return Sentence.cat(parts)
