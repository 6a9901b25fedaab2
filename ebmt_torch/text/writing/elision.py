"""Little words that change with the word after them: le and l', a and an, de le and du.

The search joins words from different places, and so may write "la eau" for the French "l'eau" (the
water). An *elision* changes a word by the sound that follows it, and a *contraction* merges two
words, as "de le" into "du".

The tables say what may change. The corpus's target side says where it does not, as in "le haut"
(the top) and "de le faire" (to do it). It also says which of several forms a word takes: "l'"
before "table" becomes "la", and not the default "le", if the corpus has "la table" more often.
"""

import re
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

Words = tuple[str, ...]
Table = dict[Words, list[Words]]  # from one or two words to the forms that they may take


def _table(*rules: str) -> Table:
    """Read rules of the form old>new, which are separated by spaces.

    `+` joins two words. `|` separates the possible new forms, of which the first is the default.

    >>> _table("de+le>du ce>cet|c'")
    {('de', 'le'): [('du',)], ('ce',): [('cet',), ("c'",)]}
    """
    table: Table = {}
    for rule in " ".join(rules).split():
        old, forms = rule.split(">")
        table[tuple(old.split("+"))] = [tuple(form.split("+")) for form in forms.split("|")]
    return table


@dataclass(frozen=True)
class _Rules:
    """The elisions and contractions that one language has."""

    contractions: Table = field(default_factory=dict)
    vowel: str = "(?!)"  # matches the words that are spoken with a vowel first; by default none
    before_vowel: Table = field(default_factory=dict)
    before_consonant: Table = field(default_factory=dict)

    @cached_property
    def words(self) -> frozenset[str]:
        """The last word of each form, old or new."""
        last_words = set()
        for table in (self.contractions, self.before_vowel, self.before_consonant):
            for old, forms in table.items():
                last_words.add(old[-1])
                last_words.update(form[-1] for form in forms)
        return frozenset(last_words)


_ENGLISH = _Rules(
    vowel=(
        r"(?!one\b|once|eu|(?:and|or|is|i[nf]|o[fn]|a[st]|are)$)"  # not in "a euro" or "a or b"
        r"(?:[aeio]|u(?!ni[^nm]|[strb][aeiou])|h(?:our|onest|onou?r|eir))"  # egg, uncle or hour
    ),
    before_vowel=_table("a>an"),
    before_consonant=_table("an>a"),
)
_FRENCH = _Rules(
    contractions=_table(
        "de+le>du de+les>des à+le>au à+les>aux de+des>des de+du>du de+de>de de+d'>d'",
        "si+il>s'+il si+ils>s'+ils le+l'>l' la+l'>l' les+l'>l' l'+l'>l' du+l'>de+l' au+l'>à+l'",
    ),
    vowel=r"(?!onz|huit|oui$|ou$|et$)(?:[aeiouàâéèêëîïôûœæh]|y$|yeux)",  # eau or homme, not onze
    before_vowel=_table(
        "le>l' la>l' du>de+l' au>à+l' ce>cet|c' ma>mon sa>son",
        "de>d' que>qu' ne>n' je>j' me>m' te>t' se>s' jusque>jusqu' lorsque>lorsqu' puisque>puisqu'",
    ),
    before_consonant=_table(
        "l'>le|la|les c'>ce cet>ce",
        "d'>de qu'>que n'>ne j'>je m'>me t'>te s'>se jusqu'>jusque lorsqu'>lorsque puisqu'>puisque",
    ),
)
_ITALIAN = _Rules(
    contractions=_table(
        "di+il>del di+lo>dello di+la>della di+l'>dell' di+i>dei di+gli>degli di+le>delle",
        "a+il>al a+lo>allo a+la>alla a+l'>all' a+i>ai a+gli>agli a+le>alle",
        "da+il>dal da+lo>dallo da+la>dalla da+l'>dall' da+i>dai da+gli>dagli da+le>dalle",
        "in+il>nel in+lo>nello in+la>nella in+l'>nell' in+i>nei in+gli>negli in+le>nelle",
        "su+il>sul su+lo>sullo su+la>sulla su+l'>sull' su+i>sui su+gli>sugli su+le>sulle",
    ),
    vowel="[aeiouàèéìòùh]",  # acqua or hotel
    before_vowel=_table(
        "il>l' lo>l' la>l' una>un' del>dell' della>dell' al>all' alla>all' dal>dall' dalla>dall'",
        "nel>nell' nella>nell' sul>sull' sulla>sull'",
    ),
    before_consonant=_table(
        "l'>il|la|lo un'>una dell'>del|della|dello all'>al|alla|allo dall'>dal|dalla|dallo",
        "nell'>nel|nella|nello sull'>sul|sulla|sullo",
    ),
)
_SPANISH = _Rules(contractions=_table("de+el>del a+el>al"))
_PORTUGUESE = _Rules(
    contractions=_table(
        "de+o>do de+a>da de+os>dos de+as>das em+o>no em+a>na em+os>nos em+as>nas",
        "por+o>pelo por+a>pela por+os>pelos por+as>pelas a+o>ao a+os>aos a+a>à",
    )
)
_RULES = {"en": _ENGLISH, "fr": _FRENCH, "it": _ITALIAN, "es": _SPANISH, "pt": _PORTUGUESE}
_NO_RULES = _Rules()
_NEVER_VOWELS = frozenset([*".,;:!?)", "<number>", "<placeholder>"])
_UNCHANGED = -1  # as the choice of a form


def contexts(words: Sequence[str], language: str) -> Iterator[Words]:
    """What `Elision.learn` counts: each little word with the next word.

    Where it could have contracted with the word before it, all three are counted too.
    """
    rules = _RULES.get(language, _NO_RULES)
    little_words = rules.words
    if little_words.isdisjoint(words):
        return
    for position, word in enumerate(words[:-1]):
        if word in little_words:
            following = words[position + 1]
            yield word, following
            if position > 0 and (words[position - 1], word) in rules.contractions:
                yield words[position - 1], word, following


def _choice_key(old: Words, following: str) -> str:
    return " ".join([*old, following])


class MendedWord(NamedTuple):
    word: str
    position: int  # of the word that it comes from


@dataclass
class Elision:
    """Mends the little words of a translation, as the corpus would write them.

    >>> [mended.word for mended in Elision("fr").mend(["de", "le", "pain", "et", "la", "eau"], ())]
    ['du', 'pain', 'et', "l'", 'eau']
    """

    language: str = ""
    # Whether a word is spoken with a vowel first, where its spelling misleads: "haut" has False.
    sounds: dict[str, bool] = field(default_factory=dict)
    # By "word next": the number of its form, if that is not 0; or -1 to leave the word as it is.
    choices: dict[str, int] = field(default_factory=dict)

    @property
    def _rules(self) -> _Rules:
        return _RULES.get(self.language, _NO_RULES)

    @staticmethod
    def learn(counts: Counter[Words], language: str) -> "Elision":
        """Learn from counts of `contexts`.

        l' votes that the next word starts with a vowel, and le votes against it.
        """
        elision = Elision(language)
        rules = elision._rules
        vowel_votes = Counter[str]()
        for context, count in counts.items():
            little = context[:-1]
            following = context[-1]
            vote = 0
            if little in rules.before_consonant:  # it would have changed before a consonant
                vote += count
            if little in rules.before_vowel:
                vote -= count
            vowel_votes[following] += vote
            if little in rules.contractions:
                contracted = rules.contractions[little][0]
                if count > counts[*contracted, following]:
                    elision.choices[_choice_key(little, following)] = _UNCHANGED

        for following, votes in vowel_votes.items():
            is_vowel = votes > 0
            if votes != 0 and following[0].isalpha() and is_vowel != elision._is_vowel(following):
                elision.sounds[following] = is_vowel
            for old, forms in elision._table_before(following).items():
                if len(forms) == 1:
                    continue
                form_counts = [counts[*form, following] for form in forms]
                commonest = form_counts.index(max(form_counts))
                if commonest > 0:  # form 0 is the default, and is not stored
                    elision.choices[_choice_key(old, following)] = commonest
        return elision

    def _is_vowel(self, word: str) -> bool:
        """Whether a word is spoken with a vowel first."""
        if word in self.sounds:
            return self.sounds[word]
        return bool(re.match(self._rules.vowel, word))

    def _table_before(self, following: str) -> Table:
        if self._is_vowel(following):
            return self._rules.before_vowel
        return self._rules.before_consonant

    def _changed(self, table: Table, old: Words, following: str) -> Words | None:
        """The form that the `old` words take before `following`, or None if they stay."""
        if old not in table:
            return None
        choice = self.choices.get(_choice_key(old, following), 0)
        return None if choice == _UNCHANGED else table[old][choice]

    def _form_before(self, word: str, following: str) -> Words:
        """The form that a single word takes before `following`."""
        unchanged = (word,)
        if word not in self._rules.words:
            return unchanged
        if following[0].isalpha():
            table = self._table_before(following)
        elif word.endswith("'") and following in _NEVER_VOWELS:
            table = self._rules.before_consonant
        else:
            return unchanged
        return self._changed(table, unchanged, following) or unchanged

    def mend(self, words: Sequence[str], fixed: Container[int]) -> list[MendedWord]:
        """Mend all the words but those whose positions are in `fixed`.

        A comma before another mark is dropped too.
        """
        contractions = self._rules.contractions
        # A word's form depends on the next, so this goes from right to left.
        backwards: list[MendedWord] = []
        for position in reversed(range(len(words))):
            word = words[position]
            if position in fixed:
                backwards.append(MendedWord(word, position))
                continue
            following = backwards[-1].word if backwards else "."
            if word == "," and backwards and following in ",.;:":
                continue  # two pieces of the translation each brought a mark
            form = self._form_before(word, following)
            if len(backwards) > 1 and backwards[-1].position not in fixed:
                after_both = backwards[-2].word  # it decides, as in "de le faire"
                contracted = self._changed(contractions, (word, following), after_both)
                if contracted:
                    form = contracted
                    backwards.pop()
            for new_word in reversed(form):
                backwards.append(MendedWord(new_word, position))
        return backwards[::-1]
