"""Text as a network can read and write it, and its text as the memory would have it."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import product, repeat

from ebmt_torch.models.pretrained.network import Network
from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import KINDS, NUMBER, literal_kind
from ebmt_torch.text.placeholders import Format
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.case import capitalised
from ebmt_torch.text.writing.orthography import Draft

_NAME = re.compile(r"(?<![A-Za-z])X[0-9]+|X[0-9]+(?![0-9])")
_LIGATURES = {"œ": "oe", "Œ": "Oe", "æ": "ae", "Æ": "Ae", "ß": "ss"}
_DIGITS = re.compile("[^0-9]+")


class Alphabet:
    """What a network cannot spell, it writes in lower case or with no accent."""

    def __init__(self, network: Network, language: Language) -> None:
        self.network, self.language = network, language
        self._words: dict[str, str] = {}
        self._done = 0
        self._letter = cache(self._nearest_letter)

    def _nearest_letter(self, letter: str, is_target: bool) -> str:
        bare = "".join(
            x for x in unicodedata.normalize("NFKD", letter) if not unicodedata.combining(x)
        )
        for form in (letter, letter.lower(), _LIGATURES.get(letter, bare)):
            if all(self.network.spells(x, is_target) for x in form):
                return form
        return letter

    def folded(self, text: str, is_target: bool = True) -> str:
        return text if text.isascii() else "".join(map(self._letter, text, repeat(is_target)))

    def can_spell(self, text: str) -> bool:
        sides = product(text.replace(" ", ""), (False, True))
        return all(
            self.network.spells(y, side) for x, side in sides for y in self._letter(x, side)
        ) or (text.isalpha() and all(self.network.spells(x, False) for x in text))

    def unfolded(self, word: str, surface: str) -> str:
        """As the memory spells it, if that needs a letter that the network lacks."""
        vocabulary, forms = self.language.vocabulary, self.language.orthography.forms
        for known in vocabulary.words[self._done :]:
            usual = forms.get(known, known)
            folded = self.folded(usual)
            if folded != usual and (
                folded.lower() == known or folded.lower() not in vocabulary.ids
            ):
                self._words.setdefault(folded.lower(), usual)
        self._done = len(vocabulary)
        usual, code = self._words.get(word, surface), self.language.config.code
        return capitalised(usual, code) if surface[0].isupper() else usual


class Spelling:
    """Of one source. Its literals, and what the network cannot spell, become names such as X1."""

    def __init__(self, source: Sentence, alphabet: Alphabet) -> None:
        self.source, self.alphabet = source, alphabet
        self._names: dict[str, str] = {}
        surfaces = []
        for word, surface in zip(source.words, source.surfaces, strict=True):
            is_literal = word in KINDS and word != NUMBER
            if is_literal or _NAME.search(surface) or not alphabet.can_spell(surface):
                surface = self._names.setdefault(surface, f"X{len(self._names) + 1}")
            surfaces.append(alphabet.folded(surface, is_target=False))
        self.text = replace(source, surfaces=surfaces).text
        self._needed = Counter(_NAME.findall(self.text))

    def surfaces(self, target: Sentence) -> list[str]:
        """The literals of another sentence, such as an example, take the unused names in turn."""
        present = set(target.surfaces)
        spare = (name for surface, name in self._names.items() if surface not in present)
        return [
            self._names.get(surface)
            or (
                next(spare, "X1")
                if word in KINDS and word != NUMBER
                else self.alphabet.folded(surface)
            )
            for word, surface in zip(target.words, target.surfaces, strict=True)
        ]

    def encoded(self, text: str) -> str:
        for surface, name in sorted(self._names.items(), key=lambda pair: -len(pair[0])):
            if literal_kind(surface) is None and " " in surface:  # a term of a glossary
                text = text.replace(surface, name)
        target = self.alphabet.language.tokenize_all(text)
        return replace(target, surfaces=self.surfaces(target)).text

    def is_whole(self, text: str) -> bool:
        """Whether the network's text has the source's numbers, and each of its names once."""
        digits = _DIGITS.sub("", _NAME.sub("", text))
        tokens = zip(self.source.words, self.source.surfaces, strict=True)
        numbers = (part for word, x in tokens if word == NUMBER for part in _DIGITS.split(x))
        has_numbers = all(part in digits for part in numbers)
        return bool(text) and has_numbers and Counter(_NAME.findall(text)) == self._needed

    def decoded(self, text: str) -> str:
        language = self.alphabet.language
        target = language.tokenize_all(text)
        surfaces = list(map(self.alphabet.unfolded, target.words, target.surfaces))
        draft = Draft(target.words, [-1] * len(target), [], self.source)
        target = replace(
            target,
            surfaces=language.orthography.with_openings(surfaces, draft, language.config.code),
        )
        typed = {name: surface for surface, name in self._names.items()}
        text = _NAME.sub(
            lambda name: typed.get(name[0], name[0]), language.typography.write(target)
        )
        return Format().in_order(text, self.source.text)
