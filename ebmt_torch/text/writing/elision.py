"""Little words that change with the word after them: le and l', a and an, de le and du.

The tables say what may change. The corpus's target side says before which words it does not, as in
"le haut" and "de le faire", and which of several forms a word takes.
"""

import re
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, product

Words = tuple[str, ...]
Table = dict[Words, list[Words]]


def _table(rules: str) -> Table:
    """Reads rules: `de+le>du` gives {('de', 'le'): [('du',)]}.

    `|` parts several forms, of which the first is the default.
    """
    pairs = (rule.split(">") for rule in rules.split())
    return {tuple(a.split("+")): [tuple(x.split("+")) for x in b.split("|")] for a, b in pairs}


def _contractions(prepositions: str, articles: str) -> str:
    """A rule for each preposition and article: `di:de` with `il:l` gives `di+il>del`."""
    pairs = product(*([x.split(":") for x in part.split()] for part in (prepositions, articles)))
    return " ".join(f"{a}+{b}>{stem}{ending}" for (a, stem), (b, ending) in pairs)


@dataclass(frozen=True)
class _Rules:
    """The elisions and contractions that one language has."""

    contractions: Table
    vowel: str = "(?!)"  # matches the words that start with a vowel's sound; by default none
    before_vowel: Table = field(default_factory=dict)
    before_consonant: Table = field(default_factory=dict)

    @cached_property
    def words(self) -> frozenset[str]:
        """The last word of each form, old or new."""
        tables = self.contractions, self.before_vowel, self.before_consonant
        forms = (x for table in tables for old, new in table.items() for x in (old, *new))
        return frozenset(words[-1] for words in forms)


_ELIDED = "de que ne je me te se jusque lorsque puisque".split()  # noqa: SIM905
_RULES = {
    "en": _Rules(
        {},
        r"(?!one\b|once|eu|(?:and|or|is|i[nf]|o[fn]|a[st]|are)$)"
        r"(?:[aeio]|u(?!ni[^nm]|[strb][aeiou])|h(?:our|onest|onou?r|eir))",
        _table("a>an"),
        _table("an>a"),
    ),
    "fr": _Rules(
        _table(
            "de+le>du de+les>des à+le>au à+les>aux de+des>des de+du>du de+de>de de+d'>d'"
            " si+il>s'+il si+ils>s'+ils le+l'>l' la+l'>l' les+l'>l' l'+l'>l' du+l'>de+l' au+l'>à+l'"
        ),
        r"(?!onz|huit|oui$|ou$|et$)(?:[aeiouàâéèêëîïôûœæh]|y$|yeux)",
        _table(
            "le>l' la>l' du>de+l' au>à+l' ce>cet|c' ma>mon sa>son "
            + " ".join(f"{word}>{word[:-1]}'" for word in _ELIDED)
        ),
        _table("l'>le|la|les c'>ce cet>ce " + " ".join(f"{word[:-1]}'>{word}" for word in _ELIDED)),
    ),
    "it": _Rules(
        _table(
            _contractions(
                "di:de a:a da:da in:ne su:su", "il:l lo:llo la:lla l':ll' i:i gli:gli le:lle"
            )
        ),
        "[aeiouàèéìòùh]",
        _table(
            "il>l' lo>l' la>l' una>un' "
            + " ".join(
                f"{x}{y}>{x}ll'" for x in ("de", "a", "da", "ne", "su") for y in ("l", "lla")
            )
        ),
        _table(
            "l'>il|la|lo un'>una "
            + " ".join(f"{x}ll'>{x}l|{x}lla|{x}llo" for x in ("de", "a", "da", "ne", "su"))
        ),
    ),
    "es": _Rules(_table("de+el>del a+el>al")),
    "pt": _Rules(
        _table(_contractions("de:d em:n por:pel", "o:o a:a os:os as:as") + " a+o>ao a+os>aos a+a>à")
    ),
}
_NO_RULES = _Rules({})
_NEVER_VOWELS = frozenset([*".,;:!?)", "<number>", "<placeholder>"])


def contexts(words: Sequence[str], language: str) -> Iterator[Words]:
    """What `Elision.learn` counts: each little word with the next, and with the one before too."""
    rules = _RULES.get(language, _NO_RULES)
    for at in compress(range(len(words) - 1), map(rules.words.__contains__, words)):
        yield words[at], words[at + 1]
        if at and (words[at - 1], words[at]) in rules.contractions:
            yield words[at - 1], words[at], words[at + 1]


@dataclass
class Elision:
    """Mends the little words of a translation, as the corpus would write them."""

    language: str = ""
    # Whether a word starts with a vowel's sound, where its spelling misleads: "haut" has False.
    sounds: dict[str, bool] = field(default_factory=dict)
    # By "word next": the number of its form, if that is not 0; or -1 to leave the word as it is.
    choices: dict[str, int] = field(default_factory=dict)

    @property
    def _rules(self) -> _Rules:
        return _RULES.get(self.language, _NO_RULES)

    @staticmethod
    def learn(counts: Counter[Words], language: str) -> "Elision":
        """From counts of `contexts`. l' votes that the next word has a vowel, and le against it."""
        result = Elision(language)
        vowel_votes = Counter[str]()
        rules = result._rules
        for (*little, following), count in counts.items():
            own = tuple(little)
            vowel_votes[following] += count * (
                (own in rules.before_consonant) - (own in rules.before_vowel)
            )
            if own in rules.contractions and count > counts[*rules.contractions[own][0], following]:
                result.choices[" ".join([*own, following])] = -1
        for following, votes in vowel_votes.items():
            if votes and following[0].isalpha() and (votes > 0) != result._is_vowel(following):
                result.sounds[following] = votes > 0
            table = rules.before_vowel if result._is_vowel(following) else rules.before_consonant
            for old, forms in table.items():
                seen = [counts[*form, following] for form in forms] if forms[1:] else [0]
                if best := seen.index(max(seen)):  # form 0 is the default, and is not stored
                    result.choices[" ".join([*old, following])] = best
        return result

    def _is_vowel(self, word: str) -> bool:
        return self.sounds.get(word, bool(re.match(self._rules.vowel, word)))

    def _changed(self, table: Table, old: Words, following: str) -> Words | None:
        choice = self.choices.get(" ".join([*old, following]), 0)
        return table[old][choice] if old in table and choice >= 0 else None

    def mend(self, words: Sequence[str], fixed: Container[int]) -> list[tuple[str, int]]:
        """Each word with the position that it comes from. Those in `fixed` stay.

        A comma before another mark is dropped too.
        """
        rules = self._rules
        done = list[tuple[str, int]]()
        for at in reversed(range(len(words))):  # `done` is in reverse too
            following = done[-1][0] if done else "."
            own: Words = (words[at],)
            if own == (",",) and done and following in ",.;:" and at not in fixed:
                continue  # two rules each brought a mark
            if at not in fixed and own[0] in rules.words:
                if following[0].isalpha():
                    is_vowel = self._is_vowel(following)
                    table = rules.before_vowel if is_vowel else rules.before_consonant
                    own = self._changed(table, own, following) or own
                elif own[0].endswith("'") and following in _NEVER_VOWELS:
                    own = self._changed(rules.before_consonant, own, following) or own
            if at not in fixed and done[1:] and done[-1][1] not in fixed:
                pair = words[at], following  # the word after both decides, as in "de le faire"
                if merged := self._changed(rules.contractions, pair, done[-2][0]):
                    own = merged
                    done.pop()
            done += [(word, at) for word in reversed(own)]
        return done[::-1]
