"""Reading a word that the corpus lacks as words that it has."""

import re
from collections.abc import Container

from ebmt_torch.text.jieba_tags import guess_pos
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.normalize import HAN
from ebmt_torch.text.sentence import Sentence

_ENDINGS = ("", "s", "es", "ed", "ing")  # not -er or -ly: a banker is no bank
_SHORTEST_STEM, _LONGEST_COMPOUND = 4, 6
_NAME_TAGS = ("nr", "ns", "nt", "nz")  # jieba's, for people, places, bodies and other names


def _inflections(word: str) -> list[str]:
    """Other regular English forms of the word, the plainest first."""
    stems = [word.removesuffix(ending) for ending in _ENDINGS if word.endswith(ending)]
    stems = [stem for stem in stems[::-1] if len(stem) >= _SHORTEST_STEM - 1]
    bases = []
    for stem in stems:
        bases.append(stem)
        if stem != word:
            bases += [stem + "e"] + [stem[:-1] + "y"] * (stem[-1] == "i")
            bases += [stem[:-1]] * (stem[-1] == stem[-2])
    bases = [base for base in bases if len(base) >= _SHORTEST_STEM]
    return bases + [
        base.removesuffix("e" * (ending[0] in "ei")) + ending
        for base in bases
        for ending in _ENDINGS[1:]
    ]


def _parts(word: str, known: Container[str]) -> list[str]:
    """The fewest known words that spell `word`, or none."""
    best: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        ways = [[*parts, word[at:end]] for at, parts in best.items() if word[at:end] in known]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(word), [])


def _readings(
    word: str, surface: str, known: Container[str], languages: tuple[str, str]
) -> list[str]:
    """The known words to read an unknown one as; none if it is better copied."""
    if languages[0] == "en" and surface.islower():
        parts = [
            part if part in known else next((x for x in _inflections(part) if x in known), "")
            for part in word.split("-")
        ]
        return parts if all(part.isalpha() for part in parts) else []
    if languages[0] == "zh" and languages[1] != "ja" and HAN.search(word):
        is_plain = len(word) <= _LONGEST_COMPOUND and not guess_pos(word).startswith(_NAME_TAGS)
        return _parts(word, known) if is_plain else []
    return []


def with_known_words(
    sentence: Sentence, known: Container[str], languages: tuple[str, str]
) -> Sentence:
    """An English word becomes another inflection, and a compound its parts. Names stay."""
    result = Sentence([], [], [])
    for word, surface, spaced in zip(
        sentence.words, sentence.surfaces, sentence.spaced, strict=True
    ):
        is_new = word not in known and word not in KINDS
        words = (_readings(word, surface, known, languages) if is_new else []) or [word]
        result.words.extend(words)
        pieces = re.split("(?<=-)", surface) if languages[0] == "en" else words
        result.surfaces.extend(pieces if len(words) > 1 else [surface])
        result.spaced.extend([spaced] + [False] * (len(words) - 1))
    return result
