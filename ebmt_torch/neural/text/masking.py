"""Text as a network can read and write it, and its text as the memory would have it."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from ebmt_torch.catalogues.messages.placeholders import Format
from ebmt_torch.neural.text.alphabet import Alphabet
from ebmt_torch.text.literals import KINDS, NUMBER, literal_kind
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.case import upper
from ebmt_torch.text.writing.orthography import Draft

_NAME = re.compile(r"X[0-9]+")
_SPACED_NAME = re.compile(rf"((?<=\w) )?({_NAME.pattern})( (?=\w))?")
_ACRONYM = re.compile("[A-Z]{2,6}")  # a network would guess at one that the memory lacks
_QUOTES = tuple('"“”„«»')
_SHORTEST_SHOUT = 3  # words


def _is_literal(word: str) -> bool:
    return word in KINDS and word != NUMBER


def _is_shouted(text: Sentence) -> bool:
    words = [x for word, x in zip(text.words, text.surfaces, strict=True) if word.isalpha()]
    return len(words) >= _SHORTEST_SHOUT and all(map(str.isupper, words))


def _calm(text: Sentence) -> Sentence:
    """Networks have seen little text in capitals."""
    pairs = zip(text.words, text.surfaces, strict=True)
    surfaces = [x if word in KINDS else word for word, x in pairs]
    surfaces[:1] = [x[0] + y[1:] for x, y in zip(text.surfaces[:1], surfaces, strict=False)]
    return replace(text, surfaces=surfaces)


def _with_powers(text: Sentence) -> Sentence:
    """10³ as one literal, which the network cannot tear apart."""
    for at in reversed(range(1, len(text))):
        if text.words[at - 1] == NUMBER and not text.spaced[at] and text.surfaces[at].isnumeric():
            whole = Sentence(["<identifier>"], [text[at - 1 : at + 1].text], [text.spaced[at - 1]])
            text = Sentence.cat([text[: at - 1], whole, text[at + 1 :]])
    return text


def _with_reserved(text: Sentence, reserved: Collection[str]) -> Sentence:
    """`<pad>` as one literal, as the tokeniser would take it for its own mark."""
    whole = text.text
    for mark in (mark for mark in reserved if mark in whole):
        for start in reversed(range(len(text))):
            ends = range(start + 1, min(start + len(mark), len(text)) + 1)
            end = next((end for end in ends if mark in text[start:end].text), None)
            if end is not None and mark not in text[start + 1 : end].text:
                literal = Sentence(["<identifier>"], [text[start:end].text], [text.spaced[start]])
                text = Sentence.cat([text[:start], literal, text[end:]])
    return text


def _apart(text: Sentence) -> Sentence:
    """With a space wherever a name would run into a letter or a digit."""
    spaced = list(text.spaced)
    for at in range(1, len(text)):
        left, right = text.surfaces[at - 1 : at + 1]
        if (edges := left[-1] + right[0]).isascii() and edges.isalnum():
            spaced[at] |= bool(_NAME.fullmatch(left) or _NAME.fullmatch(right))
    return replace(text, spaced=spaced)


class MaskedSource:
    """One source as the network gets it, and the way back for its translations.

    Its literals, and whatever else the network must not touch, become names such as X1.
    """

    def __init__(self, source: Sentence, alphabet: Alphabet) -> None:
        network = alphabet.network
        source = _with_reserved(_with_powers(source), network.reserved)
        self.source = source
        self.alphabet = alphabet
        self._shouts = _is_shouted(source)
        self._names: dict[str, str] = {}
        self._accented: dict[str, str] = {}  # the source's words, as the network would copy them
        surfaces = []
        plain = _calm(source) if self._shouts else source
        known = alphabet.source_language.vocabulary.ids
        for word, surface in zip(plain.words, plain.surfaces, strict=True):
            is_acronym = _ACRONYM.fullmatch(surface) and word not in known
            is_unwritable = _NAME.search(surface) or not alphabet.can_spell(surface)
            is_too_long = not network.can_translate(surface)  # and one word cannot be split
            if _is_literal(word) or is_acronym or is_unwritable or is_too_long:
                surface = self._names.setdefault(surface, f"X{len(self._names) + 1}")
            surfaces.append(alphabet.folded(surface, is_target=False))
            if (
                copy := alphabet.folded(surfaces[-1])
            ).lower() not in alphabet.language.vocabulary.ids:
                self._accented[copy] = surface
        named = _apart(replace(source, surfaces=surfaces))
        self.text = named.text
        self._needed = Counter(filter(_NAME.fullmatch, surfaces))
        gaps = [at for at, x in enumerate(named.spaced) if x and not source.spaced[at]]
        self._tight = {surfaces[at] for at in gaps}, {surfaces[at - 1] for at in gaps}

    def surfaces(self, target: Sentence) -> list[str]:
        """The literals of another sentence, such as an example, take the unused names in turn."""
        present = set(target.surfaces)
        fold = self.alphabet.folded
        spare = (name for surface, name in self._names.items() if surface not in present)
        return [
            self._names.get(surface) or (next(spare, "X1") if _is_literal(word) else fold(surface))
            for word, surface in zip(target.words, target.surfaces, strict=True)
        ]

    def encoded(self, text: str) -> str:
        for surface, name in sorted(self._names.items(), key=lambda pair: -len(pair[0])):
            if literal_kind(surface) is None and " " in surface:  # a term of a glossary
                text = text.replace(surface, name)
        target = _with_powers(self.alphabet.language.tokenize_all(text))
        target = _with_reserved(target, self.alphabet.network.reserved)
        target = _calm(target) if self._shouts else target
        return _apart(replace(target, surfaces=self.surfaces(target))).text

    def is_whole(self, text: str, others: str = "") -> bool:
        """Whether the network's text has the source's numbers, and each of its names once."""
        source, bare = (_NAME.sub(";", x) for x in (self.text, text))
        has_numbers = self.alphabet.numbers.forward(source, bare, others)
        return bool(text) and has_numbers and Counter(_NAME.findall(text)) == self._needed

    def decoded(self, text: str) -> str:
        language = self.alphabet.language
        typed = {y: x for x, y in self._names.items()}
        if self.source.text.endswith(_QUOTES) and sum(map(text.count, _QUOTES)) == 1:
            text += '"'  # networks forget to close a quotation after its full stop
        target = language.tokenize_all(text)
        code = language.config.code
        surfaces = [
            self._accented.get(surface) or self.alphabet.unfolded(word, surface)
            for word, surface in zip(target.words, target.surfaces, strict=True)
        ]
        draft = Draft(target.words, [-1] * len(target), [], self.source)
        surfaces = language.orthography.with_openings(surfaces, draft, code)
        text = language.written(replace(target, surfaces=surfaces))
        text = language.typography.widened(text)

        def restored(found: re.Match[str]) -> str:
            before, name, after = found.groups("")
            before, after = (
                x * (name not in y) for x, y in zip((before, after), self._tight, strict=True)
            )
            return before + typed.get(name, name) + after

        text = _SPACED_NAME.sub(restored, upper(text, code) if self._shouts else text)
        return language.conventions.in_own_form(Format().in_order(text, self.source.text))
