"""The clause paper's grammar: word classes, its H/D/C marks, units and boundary repairs.

The paper is that of Wang, Chang and Yu. A Chinese relative clause is a body, 的 and the antecedent,
which is the noun that it describes. A few rules *mark* the words that look like one, and a CRF
tagger reads the marks as features:

    看      妈妈      写       的      书         "read the book that mother wrote"
    read    mother    write    that    book
    O       O         H        D       C

A *unit* is a stretch between pauses, such as commas. A *repair* moves the left edge of a span that
the tagger has found. jieba is the segmenter that gives the parts of speech of raw text.
"""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from itertools import pairwise

from ebmt_torch.io.formats.tagged import Span
from ebmt_torch.text.literals import KINDS, NUMBER

Token = tuple[str, str]  # a word and its part of speech
DE = "的"
VERB = "verb"
NOUN = "noun"
PAUSE = "pause"
SYMBOL = "symbol"
OTHER = "other"

# Tags of the Penn and GSD treebanks, of Universal Dependencies, and of Peking University or jieba.
_VERBS = frozenset(["VV", "VC", "VE", "VERB", "v", "vi", "vq", "vg"])
_NOUNS = frozenset(["SFN", "NR", "NT", "NOUN", "PROPN", "an", "vn", "q"])
# Particles, measure words and conjunctions, which need the word before them.
_LEANS_LEFT = frozenset(["DEC", "DEV", "DEG", "AS", "NNB", "M", "CC", "CCONJ"])
_LEANS_LEFT |= {"q", "c", "u", "uj", "ul", "uz", "ug", "uv"}
_PAUSES = frozenset("，。！？；：,.!?;:")
# "be", three words for "become", "serve as" and "have"
_LINKING_VERBS = frozenset(["是", "成为", "变成", "成了", "作为", "有"])
_ASPECT_MARKERS = ("了", "着", "过")  # after a verb: completed, going on, experienced
# "be", and adverbs such as "also", "all" and "but", with which no clause should start
_STOP_WORDS = frozenset(["是", "也", "都", "就", "还", "却", "便", "则", "而", "但", "并"])
_DETERMINERS = frozenset([DE, "这个", "那个", "这些", "那些", "这种"])  # this, that, these...
_QUANTITY_TAGS = ("q", "m", "mq")  # jieba's, for measure words and numerals
_ANTECEDENT_WINDOW = 5  # words after 的 in which the paper looks for a noun


def readable(word: str) -> str:
    """The word, but 1 or X for a placeholder such as <number> or <url>."""
    if word in KINDS:
        return "1" if word == NUMBER else "X"
    return word


def word_class(word: str, pos: str) -> str:
    """One of PAUSE, SYMBOL, DE, NOUN, VERB and OTHER, whichever tag set `pos` is from."""
    if not any(map(str.isalnum, word)):
        return PAUSE if word in _PAUSES else SYMBOL
    if word == DE:
        return DE
    if pos in _NOUNS or pos.startswith(("NN", "n")):
        return NOUN
    return VERB if pos in _VERBS else OTHER


def units(tokens: Sequence[Token]) -> list[Span]:
    """The stretches up to and including each comma, full stop or the like.

    >>> units([("好", "a"), ("，", "x"), ("走", "v"), ("。", "x")])
    [(0, 2), (2, 4)]
    """
    if not tokens:
        return []
    cuts = [place + 1 for place, (word, _) in enumerate(tokens[:-1]) if word in _PAUSES]
    return list(pairwise([0, *cuts, len(tokens)]))


def main_verb(tokens: Sequence[Token]) -> int | None:
    """Where a unit's first verb is, if an aspect marker makes it likely to be the main one."""
    for place, (word, pos) in enumerate(tokens[:-1]):
        if word_class(word, pos) == VERB:
            next_word, _ = tokens[place + 1]
            return place if next_word in _ASPECT_MARKERS else None
    return None


def grammar_marks(tokens: Sequence[Token], least_verbs: int = 2) -> list[str]:
    """A mark for each word of a unit, by the four rules of §3.

    D is a 的 that has a verb before it and a noun soon after it. H is the last such verb, C the
    words from there to the last such noun, and O all others. A unit with fewer than `least_verbs`
    verbs has only O.

    >>> grammar_marks([("看", "v"), ("妈妈", "n"), ("写", "v"), ("的", "uj"), ("书", "n")])
    ['O', 'O', 'H', 'D', 'C']
    """
    classes = [word_class(word, pos) for word, pos in tokens]
    marks = ["O"] * len(tokens)
    verbs = [place for place, kind in enumerate(classes) if kind == VERB]
    # Verbs in a row count as one, unless the first is a linking verb.
    separate_verbs = [
        verb for verb in verbs if verb - 1 not in verbs or tokens[verb - 1][0] in _LINKING_VERBS
    ]
    if len(separate_verbs) < least_verbs:
        return marks
    for de, kind in enumerate(classes):
        if kind != DE:
            continue
        window = range(de + 1, min(de + 1 + _ANTECEDENT_WINDOW, len(tokens)))
        nouns = [place for place in window if classes[place] == NOUN]
        if nouns and verbs[0] < de:
            last_verb = max(verb for verb in verbs if verb < de)
            marks[last_verb] = "H"
            marks[de] = "D"
            for place in range(de + 1, nouns[-1] + 1):
                marks[place] = "C"
    return marks


def repair(tokens: Sequence[Token], span: Span) -> Span:
    """Mend the left edge of a span (§4).

    It moves one word right if it is on punctuation or a stop word, and one word left if it is on a
    word that needs the one before it, such as a particle.
    """
    start, end = span
    word, pos = tokens[start]
    if word in _STOP_WORDS or word_class(word, pos) in (PAUSE, SYMBOL):
        return min(start + 1, end - 1), end
    if pos in _LEANS_LEFT:
        return max(start - 1, 0), end
    return span


def relativiser(tokens: Sequence[Token], span: Span) -> int | None:
    """Where the 的 that ends the clause's body is, or None if no 的 lies inside the span.

    It is the last 的 that has a verb between itself and the previous 的, or else the last of all.
    """
    start, end = span
    last_de = None
    last_de_with_verb = None
    has_verb = False  # since the previous 的
    for place in range(start, end - 1):
        word, pos = tokens[place]
        if word == DE:
            if place > start:
                last_de = place
            if has_verb:
                last_de_with_verb = place
            has_verb = False
        elif word_class(word, pos) == VERB:
            has_verb = True
    return last_de if last_de_with_verb is None else last_de_with_verb


def verbs_used_as_nouns(sentences: Iterable[Sequence[Token]]) -> list[str]:
    """The verbs that follow 的, a determiner or a quantity in more than a third of their uses.

    jieba has one tag for each word, so that 包裹 is a verb even where it means "parcel".
    """
    votes: Counter[str] = Counter()
    for tokens in sentences:
        for (previous_word, previous_pos), (word, pos) in pairwise([("", ""), *tokens]):
            if pos == "v":
                is_noun = previous_pos in _QUANTITY_TAGS or previous_word in _DETERMINERS
                votes[word] += 2 if is_noun else -1
    return [word for word, count in votes.items() if count > 0]


def retag(tokens: Sequence[Token], nouns: Container[str]) -> list[Token]:
    """Tag `nouns` as nouns, and also a verb that ends a unit soon after 的 and a main verb."""
    retagged = [(word, "n" if word in nouns else pos) for word, pos in tokens]
    for start, end in units(tokens):
        last = end - 1
        if tokens[last][0] in _PAUSES:
            last -= 1
        if last <= start:
            continue
        word, pos = tokens[last]
        if pos == "v" and main_verb(tokens[start:last]) is not None:
            two_before = tokens[max(start, last - 2) : last]
            if any(earlier_word == DE for earlier_word, _ in two_before):
                retagged[last] = (word, "n")
    return retagged
