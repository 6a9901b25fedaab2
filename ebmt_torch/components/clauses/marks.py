"""The clause paper's grammar: word classes, its H/D/C marks, units and boundary repairs."""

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
_LEANS_LEFT = frozenset(["DEC", "DEV", "DEG", "AS", "NNB", "M", "CC", "CCONJ"])
_LEANS_LEFT |= {"q", "c", "u", "uj", "ul", "uz", "ug", "uv"}
_PAUSES = frozenset("，。！？；：,.!?;:")
_LINKING_VERBS = frozenset(["是", "成为", "变成", "成了", "作为", "有"])
_STOP_WORDS = frozenset(["是", "也", "都", "就", "还", "却", "便", "则", "而", "但", "并"])
_DETERMINERS = frozenset([DE, "这个", "那个", "这些", "那些", "这种"])
_ANTECEDENT_WINDOW = 5  # words after 的 in which the paper looks for a noun


def readable(word: str) -> str:
    """Raw text has a literal's kind in its place, which no model of characters knows."""
    if word in KINDS:
        return "1" if word == NUMBER else "X"
    return word


def word_class(word: str, pos: str) -> str:
    if not any(map(str.isalnum, word)):
        return PAUSE if word in _PAUSES else SYMBOL
    if word == DE:
        return DE
    if pos in _NOUNS or pos.startswith(("NN", "n")):
        return NOUN
    return VERB if pos in _VERBS else OTHER


def units(tokens: Sequence[Token]) -> list[Span]:
    """The stretches up to and including each comma, full stop or the like."""
    cuts = [at for at, (word, _) in enumerate(tokens[:-1], 1) if word in _PAUSES]
    return list(pairwise([0, *cuts, len(tokens)])) if tokens else []


def main_verb(tokens: Sequence[Token]) -> int | None:
    """A unit's first verb, if an aspect marker makes it likely to be the main one."""
    first = next((at for at, token in enumerate(tokens[:-1]) if word_class(*token) == VERB), None)
    return first if first is not None and tokens[first + 1][0] in ("了", "着", "过") else None


def grammar_marks(tokens: Sequence[Token], least_verbs: int = 2) -> list[str]:
    """H, D, C or O for each word of a unit, by the four rules of §3."""
    classes = [word_class(*token) for token in tokens]
    marks = ["O"] * len(tokens)
    verbs = [at for at, kind in enumerate(classes) if kind == VERB]
    separate = [at for at in verbs if at - 1 not in verbs or tokens[at - 1][0] in _LINKING_VERBS]
    if len(separate) < least_verbs:
        return marks
    for at in (at for at, kind in enumerate(classes) if kind == DE):
        window = range(at + 1, min(at + 1 + _ANTECEDENT_WINDOW, len(tokens)))
        nouns = [place for place in window if classes[place] == NOUN]
        if nouns and verbs[0] < at:
            marks[max(verb for verb in verbs if verb < at)] = "H"
            marks[at : nouns[-1] + 1] = ["D"] + ["C"] * (nouns[-1] - at)
    return marks


def repair(tokens: Sequence[Token], span: Span) -> Span:
    """§4: a left edge on punctuation or a stop word moves right; one on a particle, left."""
    (start, end) = span
    (word, pos) = tokens[span[0]]
    if word in _STOP_WORDS or word_class(word, pos) in (PAUSE, SYMBOL):
        return min(start + 1, end - 1), end
    return (max(start - 1, 0), end) if pos in _LEANS_LEFT else span


def relativiser(tokens: Sequence[Token], span: Span) -> int | None:
    """The 的 that ends the clause's body: the last that has a verb of its own before it."""
    with_verb: list[int] = []
    others: list[int] = []
    seen = False
    for at in range(span[0], span[1] - 1):
        if tokens[at][0] == DE and at > span[0]:
            (with_verb if seen else others).append(at)
        kind = word_class(*tokens[at])
        seen = kind == VERB or (seen and kind != DE)
    return (with_verb or others)[-1] if with_verb or others else None


def verbs_used_as_nouns(sentences: Iterable[Sequence[Token]]) -> list[str]:
    """Those that often follow 的 or a determiner. jieba has one tag a word: 包裹 is a verb."""
    votes: Counter[str] = Counter()
    for tokens in sentences:
        for (before, kind), (word, pos) in pairwise([("", ""), *tokens]):
            if pos == "v":
                determined = kind in ("q", "m", "mq") or before in _DETERMINERS
                votes[word] += 2 if determined else -1
    return [word for word, count in votes.items() if count > 0]


def retag(tokens: Sequence[Token], nouns: Container[str]) -> list[Token]:
    """Make nouns of `nouns`, and of a verb that ends a unit just after 的 and a main verb."""
    result = [(word, "n" if word in nouns else pos) for word, pos in tokens]
    for start, end in units(tokens):
        last = end - 1 - (tokens[end - 1][0] in _PAUSES)
        if last > start and tokens[last][1] == "v" and main_verb(tokens[start:last]) is not None:
            before = [word for word, _ in tokens[max(start, last - 2) : last]]
            result[last] = (tokens[last][0], "n") if DE in before else result[last]
    return result
