"""Reading a word that the corpus lacks as words that it has.

A *reading* is the list of known words that take an unknown word's place. English tries other
inflections, and Chinese cuts the word into shorter ones. Other languages take off an ending, or
split a compound. A name has no reading, as it is better copied.

A token has a *word*, which is in lower case, and a *surface*, which is how the input wrote it.
"""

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
# The languages that write compounds as one word, and the letters that may link their parts.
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


def _bases(word: str) -> list[str]:
    """Guess what an English word may be without its ending. The word itself comes last.

    >>> _bases("copied")
    ['copi', 'copie', 'copy', 'copied']
    """
    bases = []
    for ending in reversed(_ENDINGS):
        stem = word.removesuffix(ending)
        if not word.endswith(ending) or len(stem) < _SHORTEST_STEM - 1:
            continue
        bases.append(stem)
        if ending:
            bases.append(stem + "e")  # moved: move
            if stem[-1] == "i":
                bases.append(stem[:-1] + "y")  # copied: copy
            if stem[-1] == stem[-2]:
                bases.append(stem[:-1])  # stopped: stop
    return [base for base in bases if len(base) >= _SHORTEST_STEM]


def _inflections(word: str) -> list[str]:
    """List other regular English forms of the word, the plainest first."""
    bases = _bases(word)
    forms = list(bases)
    for base in bases:
        for ending in _ENDINGS[1:]:
            stem = base.removesuffix("e") if ending[0] in "ei" else base  # move: moving
            forms.append(stem + ending)
    return forms


def _known_form(word: str, known: Container[str]) -> str:
    """Give the English word itself if it is known, or else a known form of it, or else ""."""
    if word in known:
        return word
    for form in _inflections(word):
        if form in known:
            return form
    return ""


def _english_reading(word: str, known: Container[str]) -> list[str]:
    """Spell a contraction out, or find a known form of each part between the word's hyphens."""
    if word in _CONTRACTED:
        whole = _CONTRACTED[word]
        return [whole] if whole in known else []
    parts = [_known_form(part, known) for part in word.split("-")]
    return parts if all(part.isalpha() for part in parts) else []


def _chinese_reading(word: str, known: Container[str]) -> list[str]:
    """Give the fewest known words that spell the word, unless it is long or a name."""
    if len(word) > _LONGEST_COMPOUND or guess_pos(word).startswith(_NAME_TAGS):
        return []
    best: dict[int, list[str]] = {0: []}  # by length: the best way to spell that much of it
    for end in range(1, len(word) + 1):
        ways = []
        for start, parts in best.items():
            if word[start:end] in known:
                ways.append([*parts, word[start:end]])
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(word), [])


def _first_part(start: str, known: Container[str], language: str) -> str | None:
    """Give the known word that the start of a compound is, perhaps with a linking letter after."""
    for link in ("", *_LINKS[language]):
        part = start.removesuffix(link)
        if part in known and len(part) >= _SHORTEST_STEM:
            return part
    return None


def _compound(word: str, known: Container[str], language: str) -> list[str]:
    """Split a compound into known words, of which the last is as long as it can be.

    >>> _compound("arbeitszimmer", {"arbeit", "zimmer"}, "de")
    ['arbeit', 'zimmer']
    """
    if language not in _LINKS:
        return []
    for cut in range(_SHORTEST_STEM, len(word) - _SHORTEST_STEM + 1):
        first = _first_part(word[:cut], known, language)
        if first is None:
            continue
        rest = word[cut:]
        others = [rest] if rest in known else _compound(rest, known, language)
        if others:
            return [first, *others]
    return []


def _other_reading(word: str, surface: str, known: Container[str], language: str) -> list[str]:
    """Read a word of a language with spaces: by its hyphens, less an ending, or as a compound."""
    has_capitals = surface != word
    if has_capitals and language != "de":  # a capital marks a name, except in German
        return []
    if "-" in word:
        parts = word.split("-")
        return parts if all(part in known for part in parts) else []
    if not has_capitals:
        for ending_length in (1, 2, 3):
            stem = word[:-ending_length]
            if len(stem) > _SHORTEST_STEM and stem in known:
                return [stem]
    return _compound(word, known, language)


def _reading(
    word: str, surface: str, known: Container[str], languages: tuple[str, str]
) -> list[str]:
    """Give the known words to read an unknown one as, or none if it is better copied."""
    source, target = languages
    if source == "en":
        return _english_reading(word, known) if surface.islower() else []
    if source == "zh" and target != "ja" and HAN.search(word):
        return _chinese_reading(word, known)
    if is_unspaced(source) or len(word) > _LONGEST_WORD:
        return []
    return _other_reading(word, surface, known, source)


def _split_surface(word: str, surface: str, parts: list[str]) -> list[str]:
    """Cut a surface where its word's parts start. A part keeps the hyphen or link after it.

    >>> _split_surface("arbeitszimmer", "Arbeitszimmer", ["arbeit", "zimmer"])
    ['Arbeits', 'zimmer']
    """
    if len(parts) == 1:
        return [surface]
    starts = [0]
    for previous, part in pairwise(parts):
        if "-" in word:
            starts.append(word.find("-", starts[-1]) + 1)
        else:
            starts.append(word.find(part, starts[-1] + len(previous)))
    ends = [*starts[1:], len(surface)]
    surfaces = []
    for start, end, part in zip(starts, ends, parts, strict=True):
        piece = surface[start:end]
        surfaces.append(piece if piece else part)
    return surfaces


def with_known_words(
    sentence: Sentence, known: Container[str], languages: tuple[str, str]
) -> Sentence:
    """Replace each unknown word by its reading, if it has one.

    `languages` are the codes of the source and of the target.
    """
    result = Sentence([], [], [])
    for word, surface, is_spaced in zip(
        sentence.words, sentence.surfaces, sentence.spaced, strict=True
    ):
        parts = []
        if word not in known and word not in KINDS:  # a kind, such as <number>, is always copied
            parts = _reading(word, surface, known, languages)
        if not parts:
            parts = [word]
        result.words.extend(parts)
        result.surfaces.extend(_split_surface(word, surface, parts))
        result.spaced.append(is_spaced)
        result.spaced.extend(False for _ in parts[1:])
    return result
