"""Hiding from a network what it would spoil, and putting that back into its translation.

A network garbles *literals* (URLs, tags, placeholders and the like), and cannot write every letter.
So each such token of a source is replaced by a *name*, X1, X2 and so on, which networks copy well:

    source                      Open %s in QGIS
    the network reads           Open X1 in X2
    the network writes          Ouvrir X1 dans X2
    translation                 Ouvrir %s dans QGIS

A `Sentence` has three lists, with an entry for each token: `words` in lower case, in which a
literal is only its kind, such as <number>; `surfaces` as they were written; and `spaced`, which
says whether a space came before.

The *memory* is the stored sentence pairs, and an *example* is one of them. QGIS is hidden above
because it is an acronym that the memory lacks. The `Alphabet` knows which letters the network has:
`folded` replaces the others, as œ by oe, and `unfolded` gives a word the memory's spelling again.
"""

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
from ebmt_torch.text.writing.quotations import QUOTES

_NAME = re.compile(r"X[0-9]+")  # such as X1 or X12
# A name, and the spaces that part it from a word on either side: " X1 " in "open X1 now".
_SPACED_NAME = re.compile(rf"((?<=\w) )?({_NAME.pattern})( (?=\w))?")
_ACRONYM = re.compile("[A-Z]{2,6}")  # such as QGIS
_QUOTES = tuple(QUOTES)
_SHORTEST_SHOUT = 3  # words; fewer in capitals may just be acronyms


def _is_literal(word: str) -> bool:
    """Whether this is a literal that gets a name. Numbers get none, as networks can read them."""
    return word in KINDS and word != NUMBER


def _is_shouted(text: Sentence) -> bool:
    """Whether the text is all in capitals."""
    tokens = zip(text.words, text.surfaces, strict=True)
    surfaces = [surface for word, surface in tokens if word.isalpha()]
    return len(surfaces) >= _SHORTEST_SHOUT and all(surface.isupper() for surface in surfaces)


def _in_sentence_case(text: Sentence) -> Sentence:
    """OPEN THE FILE becomes Open the file, as networks have seen little text in capitals."""
    tokens = zip(text.words, text.surfaces, strict=True)
    surfaces = [surface if word in KINDS else word for word, surface in tokens]
    if surfaces:
        first_letter = text.surfaces[0][0]
        surfaces[0] = first_letter + surfaces[0][1:]
    return replace(text, surfaces=surfaces)


def _merged(text: Sentence, start: int, end: int) -> Sentence:
    """The text with its tokens start:end joined into one literal."""
    literal = Sentence(["<identifier>"], [text[start:end].text], [text.spaced[start]])
    return Sentence.cat([text[:start], literal, text[end:]])


def _with_powers(text: Sentence) -> Sentence:
    """Make one literal of a power such as 10³, so that the network cannot tear it apart."""
    for place in reversed(range(1, len(text))):  # backwards, as merging moves the later tokens
        touches_number = text.words[place - 1] == NUMBER and not text.spaced[place]
        if touches_number and text.surfaces[place].isnumeric():
            text = _merged(text, place - 1, place + 1)
    return text


def _end_of_mark(text: Sentence, start: int, mark: str) -> int | None:
    """Where the tokens that spell `mark` end, if it begins in the token at `start`."""
    last_end = min(start + len(mark), len(text))  # each token has at least one of its characters
    for end in range(start + 1, last_end + 1):
        if mark in text[start:end].text:
            begins_later = mark in text[start + 1 : end].text
            return None if begins_later else end
    return None


def _with_reserved(text: Sentence, reserved: Collection[str]) -> Sentence:
    """Make one literal of a mark such as <pad>, which the tokeniser would take for its own."""
    whole = text.text
    for mark in reserved:
        if mark not in whole:
            continue
        for start in reversed(range(len(text))):
            end = _end_of_mark(text, start, mark)
            if end is not None:
                text = _merged(text, start, end)
    return text


def _with_names_apart(text: Sentence) -> Sentence:
    """Put a space wherever a name would run into a letter or a digit, as in X1px."""
    spaced = list(text.spaced)
    for place in range(1, len(text)):
        left = text.surfaces[place - 1]
        right = text.surfaces[place]
        touching = left[-1] + right[0]
        runs_together = touching.isascii() and touching.isalnum()
        if runs_together and (_NAME.fullmatch(left) or _NAME.fullmatch(right)):
            spaced[place] = True
    return replace(text, spaced=spaced)


def _needs_name(word: str, surface: str, alphabet: Alphabet) -> bool:
    """Whether a token of a source must be hidden from the network."""
    if _is_literal(word):
        return True
    if _ACRONYM.fullmatch(surface) and word not in alphabet.source_language.vocabulary.ids:
        return True  # a network would guess at an acronym that the memory lacks
    if _NAME.search(surface):
        return True  # it would be taken for one of our names
    if not alphabet.can_spell(surface):
        return True
    return not alphabet.network.can_translate(surface)  # too long, and one word cannot be split


class MaskedSource:
    """One source as the network gets it, and the way back for its translations.

    `text` is what the network reads. `encoded` masks a translation in the same way, for the network
    to score or to learn, and `decoded` turns what the network wrote into the user's translation.
    """

    def __init__(self, source: Sentence, alphabet: Alphabet) -> None:
        source = _with_powers(source)
        source = _with_reserved(source, alphabet.network.reserved)
        self.source = source
        self.alphabet = alphabet
        self._shouts = _is_shouted(source)
        self._names: dict[str, str] = {}  # by the surface that each one hides
        # The source's words, by how the network would copy them. It may write Muller for Müller.
        self._accented: dict[str, str] = {}

        plain = _in_sentence_case(source) if self._shouts else source
        surfaces = []
        for word, surface in zip(plain.words, plain.surfaces, strict=True):
            if _needs_name(word, surface, alphabet):
                next_name = f"X{len(self._names) + 1}"
                surface = self._names.setdefault(surface, next_name)
            as_read = alphabet.folded(surface, is_target=False)
            surfaces.append(as_read)
            as_copied = alphabet.folded(as_read)
            if as_copied.lower() not in alphabet.language.vocabulary.ids:
                self._accented[as_copied] = surface
        masked = _with_names_apart(replace(source, surfaces=surfaces))
        self.text = masked.text
        self._name_counts = Counter(x for x in surfaces if _NAME.fullmatch(x))

        # The spaces that were only put in for the network must come out of its translation.
        self._joined_to_previous: set[str] = set()
        self._joined_to_next: set[str] = set()
        for place, is_spaced in enumerate(masked.spaced):
            if is_spaced and not source.spaced[place]:
                self._joined_to_previous.add(surfaces[place])
                self._joined_to_next.add(surfaces[place - 1])

    def surfaces(self, target: Sentence) -> list[str]:
        """The tokens of a translation, with this source's names and in the network's letters.

        An example's translation has other literals than the source. They take, in turn, the names
        that the translation does not use.
        """
        present = set(target.surfaces)
        unused_names = (name for hidden, name in self._names.items() if hidden not in present)
        masked = []
        for word, surface in zip(target.words, target.surfaces, strict=True):
            if surface in self._names:
                masked.append(self._names[surface])
            elif _is_literal(word):
                masked.append(next(unused_names, "X1"))
            else:
                masked.append(self.alphabet.folded(surface))
        return masked

    def encoded(self, text: str) -> str:
        """A translation of this source, as the network would write it."""
        # A glossary's term of several words would not survive tokenising, so it is replaced first.
        for surface in sorted(self._names, key=len, reverse=True):
            is_term = literal_kind(surface) is None and " " in surface
            if is_term:
                text = text.replace(surface, self._names[surface])
        target = self.alphabet.language.tokenize_all(text)
        target = _with_powers(target)
        target = _with_reserved(target, self.alphabet.network.reserved)
        if self._shouts:
            target = _in_sentence_case(target)
        masked = replace(target, surfaces=self.surfaces(target))
        return _with_names_apart(masked).text

    def is_whole(self, text: str, others: str = "") -> bool:
        """Whether the network's text has the source's numbers, and each name as often as there.

        `others` are other translations, which may show that a word of the source gives a number.
        """
        # The digits of a name are no number.
        bare_source = _NAME.sub(";", self.text)
        bare_text = _NAME.sub(";", text)
        has_numbers = self.alphabet.numbers.forward(bare_source, bare_text, others)
        has_names = Counter(_NAME.findall(text)) == self._name_counts
        return bool(text) and has_numbers and has_names

    def decoded(self, text: str) -> str:
        """What the network wrote, with the source's literals and in the memory's spelling."""
        language = self.alphabet.language
        quote_count = sum(text.count(quote) for quote in _QUOTES)
        if self.source.text.endswith(_QUOTES) and quote_count == 1:
            text += '"'  # networks forget to close a quotation after its full stop
        text = self._respelled(text)
        if self._shouts:
            text = upper(text, language.config.code)
        text = self._without_names(text)
        text = Format().in_order(text, self.source.text)  # for placeholders that changed places
        return language.conventions.in_own_form(text)

    def _respelled(self, text: str) -> str:
        """The text with the letters that the network lacks, and with the memory's typography."""
        language = self.alphabet.language
        target = language.tokenize_all(text)
        surfaces = []
        for word, surface in zip(target.words, target.surfaces, strict=True):
            if surface in self._accented:
                surfaces.append(self._accented[surface])
            else:
                surfaces.append(self.alphabet.unfolded(word, surface))
        # `with_openings` puts a capital where a sentence starts, and `widened` brings back any
        # full-width punctuation. A `Draft` is the words, with the source token that each copies.
        not_copied = [-1] * len(target)
        draft = Draft(target.words, not_copied, [], self.source)
        surfaces = language.orthography.with_openings(surfaces, draft, language.config.code)
        written = language.written(replace(target, surfaces=surfaces))
        return language.typography.widened(written)

    def _without_names(self, text: str) -> str:
        """Replace each name by what it hides. A name that the network made up stays."""
        hidden_by_name = {name: surface for surface, name in self._names.items()}

        def restored(match: re.Match[str]) -> str:
            space_before, name, space_after = match.groups("")
            if name in self._joined_to_previous:
                space_before = ""
            if name in self._joined_to_next:
                space_after = ""
            return space_before + hidden_by_name.get(name, name) + space_after

        return _SPACED_NAME.sub(restored, text)
