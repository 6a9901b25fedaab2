"""Japanese morphology from Sudachi, and a case frame guessed from it without a parser.

Sudachi is an analyser that cuts a text into morphemes. They are joined here into *chunks*
(bunsetsu): a content word with its particles and endings, such as 彼に, "by him", or 叱られた, "was
scolded". A *case frame* is a predicate's chunk and those that depend on it, given as the start and
end of each in characters. For 彼に叱られた it is [2, 6, 0, 2], with the predicate first.

The guess is that the last chunk is the main predicate, and that the chunks of its clause that end
in a particle depend on it. Sudachi's tags are in Japanese:

動詞      verb             助詞      particle               名詞        noun
形容詞    adjective        接続助詞  conjunctive particle   接頭辞      prefix
助動詞    auxiliary        終助詞    final particle         接尾辞      suffix
補助記号  punctuation      句点      full stop              非自立可能  may serve as an auxiliary
空白      space
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ebmt_torch.components.voice.frames import Frame, Span
from ebmt_torch.text.segmenters import sudachi

# Sudachi refuses a long text, which is therefore cut, at the end of a sentence if it has one.
# It matches up to 1000 characters and a full stop, or else just 1000.
_PIECE = re.compile(r".{1,1000}(?:[。！？]|\Z)|.{1000}", re.DOTALL)
_FARTHEST_DEPENDENT = 50  # chunks before its predicate
_FUNCTIONAL = frozenset(["助詞", "助動詞", "接尾辞", "補助記号", "空白"])
_INFLECTING = frozenset(["動詞", "形容詞", "助動詞"])
# These may stand between a verb and its auxiliary, as も in 読んでもいい, "may read".
_TRANSPARENT = frozenset(["は", "も", "が", "の", "なんて", "など"])
# These nouns are a part of the predicate before them, as こと in 読むことができる, "can read".
_FORMAL_NOUNS = frozenset(["こと", "事", "筈", "訳", "様", "積もり", "そう", "みたい", "所", "侭"])
_AFTER_CONDITION = frozenset(["なる", "いける", "行ける"])  # 読まなければならない, "must read"
# After に these verbs make one particle with it, as in 彼によって, "by him".
_IN_PARTICLES = ("よっ", "より", "よる", "よれ", "つい", "とっ", "おい", "おけ", "対し", "関し")


@dataclass(frozen=True)
class Morpheme:
    """One morpheme as Sudachi analyses it. `start` counts characters."""

    surface: str
    lemma: str
    normal: str  # one spelling for all variants; also the plain verb of a potential one
    pos: str
    subclass: str  # of the part of speech
    conjugation: str
    takes_suru: bool  # whether it is a noun that する, "do", makes a verb of, as 勉強, "study"
    is_personal_name: bool
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.surface)

    @property
    def is_functional(self) -> bool:
        """Whether it is a particle, an ending or punctuation, and not a content word."""
        return self.pos in _FUNCTIONAL


Chunk = list[Morpheme]


def analyse(text: str) -> list[Morpheme]:
    """The morphemes of a text of any length."""
    morphemes = []
    for piece in _PIECE.finditer(text):
        for token in sudachi().tokenize(piece[0]):
            pos, subclass, detail, _, conjugation, _ = token.part_of_speech()
            morpheme = Morpheme(
                surface=token.surface(),
                lemma=token.dictionary_form(),
                normal=token.normalized_form(),
                pos=pos,
                subclass=subclass,
                conjugation=conjugation,
                takes_suru=detail.startswith("サ変"),
                is_personal_name=detail == "人名",
                start=piece.start() + token.begin(),
            )
            morphemes.append(morpheme)
    return morphemes


def _continues_chunk(before: Sequence[Morpheme], word: Morpheme) -> bool:
    """Whether a word joins the last chunk. `before` is its sentence so far, less punctuation."""
    previous = before[-1]
    if word.is_functional:
        return True
    if previous.end < word.start and not previous.is_functional:  # punctuation lies between
        return False
    if previous.pos == "接頭辞" or previous.pos == word.pos == "名詞":  # a prefix, or a compound
        return True
    if word.normal in _FORMAL_NOUNS or word.subclass == "助動詞語幹":  # as in そうだ, "it seems"
        return previous.pos in _INFLECTING
    if word.pos not in _INFLECTING:
        return False
    if previous.pos == word.pos == "動詞":  # a compound verb
        return True
    return _is_auxiliary(before, word)


def _is_auxiliary(before: Sequence[Morpheme], word: Morpheme) -> bool:
    """Whether a verb or an adjective only helps the predicate before it, as いる in 読んでいる."""
    previous = before[-1]
    # The host is the word that it leans on, past particles: で in 読んでもいい.
    host = next((x for x in reversed(before) if x.surface not in _TRANSPARENT), previous)
    if word.normal == "知れる":  # かもしれない, "perhaps"
        return host.surface == "か"
    if host.surface in ("ば", "と") and host.subclass == "接続助詞":
        return word.lemma in _AFTER_CONDITION  # not いい of できればいい, "I hope I can"
    if host.surface in ("たら", "なら") or word.subclass != "非自立可能":
        return False
    # 高くなる, "become high", and 勉強する, "do study"
    if previous.pos in ("形容詞", "助動詞", "接尾辞") or previous.takes_suru:
        return True
    # 読んでいる, "is reading"
    if host.subclass == "接続助詞" and host.surface in ("て", "で", "ちゃ", "じゃ"):
        return True
    if host.pos == "助動詞" and host.surface in ("で", "に"):  # 静かではない, "is not quiet"
        return True
    # わけではない, "it is not that"
    if host.surface == "で" and any(x.normal in _FORMAL_NOUNS for x in before[-3:]):
        return True
    return host.normal in _FORMAL_NOUNS  # 読むことができる, "can read"


def _sentences(morphemes: Sequence[Morpheme]) -> list[list[Chunk]]:
    """The chunks of each sentence, without punctuation."""
    sentences: list[list[Chunk]] = []
    words: list[Morpheme] = []  # of the sentence so far
    for word in morphemes:
        if word.subclass == "句点":
            words = []
        if word.pos == "補助記号":
            continue
        if not words:
            sentences.append([[word]])
        elif _continues_chunk(words, word):
            sentences[-1][-1].append(word)
        else:
            sentences[-1].append([word])
        words.append(word)
    return sentences


def _main_predicate(chunks: Sequence[Chunk]) -> int:
    """Which chunk holds the main predicate.

    Japanese puts it last, unless an afterthought follows, as in よく食べるね、そんなに。
    ("You do eat, so much.")
    """
    for place in reversed(range(len(chunks))):
        chunk = chunks[place]
        if chunk[-1].subclass == "終助詞" and any(word.pos in _INFLECTING for word in chunk):
            return place
        # The auxiliary に only makes an adverb, as in 静かに, "quietly".
        if any(word.pos in _INFLECTING and word.surface != "に" for word in chunk):
            break
    return len(chunks) - 1


def _frame(chunks: Sequence[Chunk], predicate: int) -> Frame:
    """The frame of a predicate's chunk and of the case-marked chunks of its clause."""
    members = [chunks[predicate]]
    for place in reversed(range(max(predicate - _FARTHEST_DEPENDENT, 0), predicate)):
        chunk = chunks[place]
        last = chunk[-1]
        depends_on_noun = last.surface == "の"
        if not depends_on_noun and (last.pos == "助詞" or place == predicate - 1):
            members.append(chunk)
        # A conjunctive particle ends an earlier clause, unless it is that of によって, "by".
        if last.subclass == "接続助詞" and not chunk[0].normal.startswith(("よる", "因る")):
            break
    return [Span(chunk[0].start, chunk[-1].end) for chunk in members]


def guess_frame(morphemes: Sequence[Morpheme]) -> Frame:
    """The frame of the main predicate. Of several sentences, the last one's."""
    sentences = _sentences(morphemes)
    if not sentences:
        return []
    return _frame(sentences[-1], _main_predicate(sentences[-1]))


def guess_every_frame(morphemes: Sequence[Morpheme]) -> list[Frame]:
    """The frame of each verb and of each sentence's main predicate, from left to right."""
    frames = []
    for chunks in _sentences(morphemes):
        main = _main_predicate(chunks)
        for place, chunk in enumerate(chunks):
            has_verb = any(word.pos == "動詞" for word in chunk)
            follows_ni = place > 0 and chunks[place - 1][-1].surface == "に"
            is_particle = follows_ni and chunk[0].surface in _IN_PARTICLES
            if place == main or (has_verb and not is_particle):
                frames.append(_frame(chunks, place))
    return frames
