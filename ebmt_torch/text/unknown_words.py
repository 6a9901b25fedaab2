"""Reading a word that the corpus lacks as words that it has."""

from collections.abc import Container

from ebmt_torch.text.clause_marks import guess_pos
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.normalize import HAN
from ebmt_torch.text.sentence import Sentence

_ENDINGS = ("", "s", "es", "ed", "ing", "ly", "er", "est")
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
        for ending in _ENDINGS[1:5]
    ]


def _parts(word: str, known: Container[str]) -> list[str]:
    """The fewest known words that spell `word`, or none."""
    best: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        ways = [[*parts, word[at:end]] for at, parts in best.items() if word[at:end] in known]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(word), [])


def with_known_words(
    sentence: Sentence, known: Container[str], languages: tuple[str, str]
) -> Sentence:
    """An English word becomes another inflection, and a Chinese compound its parts. Names stay."""
    result = Sentence([], [], [])
    for at, (word, surface) in enumerate(zip(sentence.words, sentence.surfaces, strict=True)):
        words, surfaces = [word], [surface]
        if word in known or word in KINDS or not word.isalpha():
            pass
        elif languages[0] == "en" and surface.islower():
            words = [next((form for form in _inflections(word) if form in known), word)]
        elif languages[0] == "zh" and languages[1] != "ja" and HAN.search(word):
            is_plain = len(word) <= _LONGEST_COMPOUND and not guess_pos(word).startswith(_NAME_TAGS)
            words = surfaces = (_parts(word, known) if is_plain else []) or surfaces
        result.words.extend(words)
        result.surfaces.extend(surfaces)
        result.spaced.extend([sentence.spaced[at]] + [False] * (len(words) - 1))
    return result
