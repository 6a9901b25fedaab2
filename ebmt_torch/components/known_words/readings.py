"""Reading a word that the corpus lacks as words that it has."""

from collections.abc import Container
from itertools import pairwise

from ebmt_torch.text.jieba_tags import guess_pos
from ebmt_torch.text.language_codes import is_unspaced
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.normalize import HAN
from ebmt_torch.text.sentence import Sentence

_ENDINGS = ("", "s", "es", "ed", "ing")  # not -er or -ly: a banker is no bank
_SHORTEST_STEM = 4  # letters; a shorter one is often another word
_LONGEST_COMPOUND = 6  # Chinese characters
_LINKS: dict[str, tuple[str, ...]] = {
    "de": ("s", "n", "en", "es"),
    "nl": ("s", "en"),
    "fi": (),
    "hu": (),
    "et": (),
}
_LINKS |= dict.fromkeys(["sv", "da", "no", "nb", "nn", "is"], ("s", "e"))
_AUXILIARIES = "do does did is are was were has have had could would should must need"
_CONTRACTED = {f"{word}n": word for word in _AUXILIARIES.split()}  # what is left before 't
_CONTRACTED |= {"'t": "not", "'ll": "will", "'re": "are", "'ve": "have", "'m": "am"}
_LONGEST_WORD = 50  # letters; splitting a longer one takes too long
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


def _compound(word: str, known: Container[str], language: str) -> list[str]:
    """Known words of some length, between which a linking letter may stand. The last is longest."""
    for cut in range(_SHORTEST_STEM, len(word) - _SHORTEST_STEM + 1) if language in _LINKS else ():
        firsts = (word[:cut].removesuffix(link) for link in ("", *_LINKS[language]))
        if first := next((x for x in firsts if x in known and len(x) >= _SHORTEST_STEM), None):
            rest = word[cut:]
            if others := [rest] if rest in known else _compound(rest, known, language):
                return [first, *others]
    return []


def _readings(
    word: str, surface: str, known: Container[str], languages: tuple[str, str]
) -> list[str]:
    """The known words to read an unknown one as; none if it is better copied."""
    if languages[0] == "en" and surface.islower() and (whole := _CONTRACTED.get(word)):
        return [whole] * (whole in known)
    if languages[0] == "en" and surface.islower():
        parts = [
            part if part in known else next((x for x in _inflections(part) if x in known), "")
            for part in word.split("-")
        ]
        return parts if all(part.isalpha() for part in parts) else []
    if languages[0] == "zh" and languages[1] != "ja" and HAN.search(word):
        is_plain = len(word) <= _LONGEST_COMPOUND and not guess_pos(word).startswith(_NAME_TAGS)
        return _parts(word, known) if is_plain else []
    if is_unspaced(languages[0]) or languages[0] == "en" or len(word) > _LONGEST_WORD:
        return []
    if surface != word and languages[0] != "de":  # German writes every noun as a name
        return []
    if "-" in word:
        return word.split("-") if all(part in known for part in word.split("-")) else []
    stems = (
        word[:-cut] for cut in (1, 2, 3) if len(word) - cut > _SHORTEST_STEM and surface == word
    )
    return next(([x] for x in stems if x in known), []) or _compound(word, known, languages[0])


def with_known_words(
    sentence: Sentence, known: Container[str], languages: tuple[str, str]
) -> Sentence:
    """A word becomes another inflection, and a compound its parts. Names stay."""
    result = Sentence([], [], [])
    for word, surface, spaced in zip(
        sentence.words, sentence.surfaces, sentence.spaced, strict=True
    ):
        is_new = word not in known and word not in KINDS
        words = (_readings(word, surface, known, languages) if is_new else []) or [word]
        result.words.extend(words)
        starts = [0]  # a part keeps the hyphen or the linking letter after it
        for before, part in pairwise(words):
            found = word.find(part, starts[-1] + len(before))
            starts.append(word.find("-", starts[-1]) + 1 if "-" in word else found)
        pieces = [
            surface[a:b] or part
            for (a, b), part in zip(pairwise([*starts, None]), words, strict=True)
        ]
        result.surfaces.extend(pieces if len(words) > 1 else [surface])
        result.spaced.extend([spaced] + [False] * (len(words) - 1))
    return result
