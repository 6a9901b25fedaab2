"""What the voice classifier sees of a sentence, and labels for it guessed from a translation.

The *voice* of a Japanese predicate is passive (読まれる, "is read"), potential (読める, "can read")
or other. The suffix れる or られる is the hard case: 食べられる may be "is eaten" or "can eat", and
the suffix may also just show respect.

The classifier sees a *case frame*: the *root*, which is the chunk of the main predicate, and the
chunks that depend on it. A *chunk* is a content word with its particles and endings. In
彼に叱られた, "was scolded by him", the root is 叱られた, and 彼に, "by him", depends on it. The
features of the paper (Wang, Xu, Ming, Chen and Zhang) are their words: F1 of the root and F2 of the
dependents. Ours, `full`, start from the kinds of voice morphology in `markers_of`. They join each
to what is around it, as in the feature "passive case に".

The analyser Sudachi gives each `Morpheme` its `surface` as written, its dictionary form `lemma`,
and a `normal` spelling, which for a potential verb is the plain verb. Its tags here are 動詞 for a
verb, 助動詞 for an auxiliary, 助詞 for a particle, 接頭辞 for a prefix, 補助記号 for punctuation,
非自立可能 for a word that may serve as an auxiliary, and 一段 for the conjugation of a verb whose
stem ends in a vowel.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile

from ebmt_torch.components.voice.frames import Frame
from ebmt_torch.components.voice.morphemes import Chunk, Morpheme, analyse, guess_frame
from ebmt_torch.components.voice.persons import referent

FEATURE_SETS = ("f1", "f1+f2", "full")

_PASSIVE_SUFFIXES = ("れる", "られる")
_NEVER_PASSIVE = ("いる", "あげる")  # as auxiliaries: "be doing", and "do for someone"
# On a verb of feeling, れる may say that the feeling comes by itself: 思われる, "it seems".
_FEELINGS = {"思う", "感じる", "案じる", "偲ぶ", "悔やむ", "惜しむ", "察する", "窺う", "危ぶむ"}
# "be", "become", "go", "return" and the like, whose れる is seldom a passive
_INTRANSITIVES = {"居る", "成る", "行く", "帰る", "戻る", "入る", "住む", "着く", "亡くなる"}
_LASTING = {"居る", "てる"}  # the endings of a lasting state: 閉められている, "is closed"
_NEGATIVE = {"ない", "ず"}
_READINESS = ("準備", "用意", "支度")  # 準備できた says that one is ready, and not able
_PERCEPTION = ("見える", "聞こえる")  # "be visible" and "be audible"
# Each is a verb of its own, as 取れる "come off", and also a potential one, as 取れる "can take".
_MAYBE_POTENTIAL = {
    *("なれる", "とれる", "取れる", "撮れる", "解ける", "とける", "弾ける", "ひける"),
    *("引ける", "いえる", "着ける", "休める", "釣れる", "売れる", "思える", "おもえる"),
    *("泣ける", "笑える", "もてる", "持てる", "焼ける", "抜ける", "空ける", "立てる"),
}
# It matches 被 in 他被骂了, "he was scolded", and 为人所 in 为人所知, "known by people".
_CHINESE_PASSIVE = re.compile("被|受到|遭|挨|为.+所|由")
# It matches 能 in 我能去, "I can go", and 不懂 in 听不懂, "cannot understand", but nothing in 可能,
# "perhaps".
_CHINESE_POTENTIAL = re.compile(
    "(?<![可才功性])能|可以|无法|没法|没办法|难以|[不得][了着起到见下动懂出清完住开]"
)
# A feature that is repeated shares its weight among the copies, and so is penalised less.
_COPIES = 4


@dataclass(frozen=True)
class CaseFrame:
    """The chunk of a sentence's main predicate, and the chunks that depend on it."""

    root: Chunk
    dependents: list[Chunk]

    @staticmethod
    def of(text: str, frame: Frame) -> "CaseFrame | None":
        """The case frame at these character offsets of a text.

        Whatever parser gave the offsets, the morphemes are Sudachi's, so that features agree.
        """
        return CaseFrame.among(analyse(text), frame) if frame else None

    @staticmethod
    def guessed(text: str) -> "CaseFrame | None":
        """The case frame of the main predicate, guessed with no parser."""
        morphemes = analyse(text)
        return CaseFrame.among(morphemes, guess_frame(morphemes))

    @staticmethod
    def among(morphemes: Sequence[Morpheme], frame: Frame) -> "CaseFrame | None":
        """The case frame at these offsets, without punctuation. None if its root is empty."""
        chunks = []
        for start, end in frame:
            first = bisect_right(morphemes, start, key=lambda word: word.end)
            last = bisect_left(morphemes, end, key=lambda word: word.start)
            chunks.append([word for word in morphemes[first:last] if word.pos != "補助記号"])
        if not chunks or not chunks[0]:
            return None
        return CaseFrame(chunks[0], [chunk for chunk in chunks[1:] if chunk])


def _is_potential_verb(word: Morpheme) -> bool:
    """Whether it is a potential verb, as 読める, "can read", whose normal form is "read"."""
    if word.pos != "動詞" or not word.conjugation.startswith("下一段"):
        return False
    if word.lemma == word.normal.removesuffix("る") + "れる":  # られる without its ら
        return True
    return word.normal[-2:] != word.lemma[-2:] and not _looks_vowel_stem(word.normal)


def _looks_vowel_stem(verb: str) -> bool:
    """Whether it is spelled as a verb in -eru is, such as 食べる, "eat", or 寝る, "sleep"."""
    return verb[-1] == "る" and verb[-2:-1] in "えけげせぜてでねへべめれ出寝得経"


def _is_suffix(word: Morpheme) -> bool:
    """Whether it is れる or られる."""
    return word.normal in _PASSIVE_SUFFIXES and word.pos == "助動詞"


def _has_suffix(words: Chunk) -> bool:
    return any(map(_is_suffix, words))


def _suffix_marker(chunk: Chunk, place: int) -> str:
    """What the れる or られる at this place marks: "passive", "can" or "ambiguous".

    Only a vowel-stem verb uses one suffix for both voices. Without ら, that is potential.
    """
    if place == 0:
        return "passive"
    verb = chunk[place - 1]
    is_auxiliary = place > 1 and chunk[place - 2].is_functional
    if verb.normal == "てる" or (is_auxiliary and verb.lemma in _NEVER_PASSIVE):
        return "can"
    is_wish = place + 1 < len(chunk) and chunk[place + 1].normal == "たい"  # never a potential
    # Sudachi conjugates 信じる as 信ずる.
    is_vowel_stem = "一段" in verb.conjugation or verb.lemma.endswith("ずる")
    serves_both = verb.normal == "来る" or (is_vowel_stem and verb.pos == "動詞")
    if is_wish or not serves_both:
        return "passive"
    return "ambiguous" if chunk[place].lemma == "られる" else "can"


def _is_obligation(word: Morpheme, previous: Morpheme | None) -> bool:
    """Whether it is the いける of 読まなければいけない, "must read"."""
    if word.lemma != "いける" or previous is None:
        return False
    return previous.is_functional and previous.surface not in ("て", "で")


def _is_command(word: Morpheme, following: Chunk) -> bool:
    """Whether it is an imperative as 読めよ, "read!", which Sudachi takes for "can read"."""
    if word.surface == word.lemma[:-1] + "よ":
        return True
    return word.surface != word.lemma and [x.surface for x in following] == ["よ"]


def markers_of(chunk: Chunk) -> list[str]:
    """The kinds of voice morphology in a chunk, from left to right.

    passive     れる on a verb that has another form for the potential: 読まれる, "is read"
    can         a form that is surely potential: 読める, "can read"; 勉強できる, "can study"
    ambiguous   られる, which may be either: 食べられる, "is eaten" or "can eat"
    dekiru      できる with no action before it, which may also mean "come about"
    perception  見える or 聞こえる, "be visible" or "be audible"
    maybe       a verb of its own that is also the potential of another: 取れる, "come off"
    must        a command or an obligation that only looks potential
    """
    markers = []
    for place, word in enumerate(chunk):
        previous = chunk[place - 1] if place else None
        if _is_suffix(word):
            markers.append(_suffix_marker(chunk, place))
        elif word.normal == "出来る":
            if previous is None or previous.pos == "接頭辞" or previous.normal in _READINESS:
                markers.append("dekiru")
            else:
                markers.append("can")
        elif word.normal in _PERCEPTION:
            markers.append("perception")
        elif word.normal == "切れる" and previous and previous.pos == "動詞":
            markers.append("can")  # 持ちきれない, "cannot carry it all"
        elif word.lemma in _MAYBE_POTENTIAL and not _has_suffix(chunk[place + 1 :]):
            markers.append("maybe")
        elif word.lemma == "つける" and previous and previous.surface == "追い":
            markers.append("can")  # 追いつける, "can catch up"
        elif _is_potential_verb(word):
            if _is_obligation(word, previous) or _is_command(word, chunk[place + 1 :]):
                markers.append("must")
            else:
                markers.append("can")
    return markers


def _other_readings(chunk: Chunk) -> list[str]:
    """The signs that れる is spontaneous or honorific, and so marks neither voice."""
    suffixes = [place for place in range(1, len(chunk)) if _is_suffix(chunk[place])]
    if not suffixes:
        return []
    suffix = suffixes[0]
    before = {word.normal for word in chunk[:suffix]}
    after = {word.normal for word in chunk[suffix + 1 :]}
    signs = []
    if before & _FEELINGS and after.isdisjoint(_LASTING | _NEGATIVE):
        signs.append("spontaneous")
    if chunk[suffix - 1].normal in _INTRANSITIVES and "passive" in markers_of(chunk):
        signs.append("no passive")
    return signs


def _endings(chunk: Chunk) -> list[str]:
    """The normal forms of the particles, endings and helping verbs after a chunk's first word."""
    return [
        word.normal for word in chunk[1:] if word.is_functional or word.subclass == "非自立可能"
    ]


def is_denied(frame: CaseFrame) -> bool:
    """Whether a predicate with a voice is negated.

    賛成できません, "I cannot agree", is. The question できませんか, "can't you?", is not.
    """
    negations = sum(word.normal in _NEGATIVE for word in frame.root)
    return bool(markers_of(frame.root)) and negations == 1 and "か" not in _endings(frame.root)


def particle_of(chunk: Chunk) -> str:
    """The particles after the last content word, such as には of 彼には, "for him"."""
    content_words = [place for place, word in enumerate(chunk) if not word.is_functional]
    last_content_word = max(content_words, default=0)
    return "".join(word.surface for word in chunk[last_content_word + 1 :] if word.pos == "助詞")


def _mood(chunk: Chunk) -> list[str]:
    """Which of five kinds of ending a predicate has."""
    endings = set(_endings(chunk))
    kinds = {
        "polite": {"ます", "です"},
        "negative": _NEGATIVE,
        "past": {"た"},
        "lasting": _LASTING,
        "question": {"か"},
    }
    return [kind for kind, words in kinds.items() if endings & words]


def _verb(chunk: Chunk) -> str:
    """The normal forms before the endings: 受ける入れる for 受け入れられない, "cannot accept"."""
    stem = takewhile(lambda word: word.pos not in ("助詞", "助動詞"), chunk)
    return "".join(word.normal for word in stem)


def _unsure_markers(chunk: Chunk) -> list[str]:
    """The markers whose voice the context decides.

    The two that are made with れる also give "れる", so that they share the signs of respect.
    """
    markers = [marker for marker in markers_of(chunk) if marker not in ("can", "must")]
    if _has_suffix(chunk):
        markers.append("れる")
    return markers


def root_features(frame: CaseFrame, feature_set: str) -> list[str]:
    """F1: the distinct features of the root chunk. As published, they are just its words."""
    root = frame.root
    if feature_set != "full":
        return list(dict.fromkeys(f"root {word.surface}" for word in root))
    features = [f"lemma {word.lemma}" for word in root]
    features += [f"pair {first.normal} {second.normal}" for first, second in pairwise(root)]
    for marker in markers_of(root) or ["plain"]:
        features += [f"marker {marker} {copy}" for copy in range(_COPIES)]  # it matters most
        features.append(f"{marker} first {root[0].pos}")
        features += [f"{marker} with {ending}" for ending in _endings(root)]
        features += [f"{marker} verb {word.normal}" for word in root if not word.is_functional]
    mood = _mood(root)
    for marker in _unsure_markers(root):
        features.append(f"{marker} mood {' '.join(mood)}")
        features += [f"{marker} is {kind}" for kind in mood]
        features.append(f"{marker} stem {_verb(root)}")
        features.append(f"{marker} stem {_verb(root)} {'negative' in mood}")
        features.append(f"{marker} ends {root[-1].normal}")
    for sign in _other_readings(root):
        features += [f"{sign} {copy}" for copy in range(_COPIES)]
    return list(dict.fromkeys(features))


def _is_next_to_root(frame: CaseFrame, chunk: Chunk) -> bool:
    return chunk[-1].end == frame.root[0].start


def _signs_of_role(frame: CaseFrame, chunk: Chunk) -> list[str]:
    """What a dependent is to its predicate: its particle, with its noun or with the verb."""
    particle = particle_of(chunk)
    who = referent(chunk)
    noun = next((word for word in reversed(chunk) if not word.is_functional), chunk[0])
    mood = _mood(frame.root)
    signs = [
        f"by {who} {particle}",
        f"by {who} {particle} {'polite' in mood}",
        f"noun {noun.normal}",
        f"noun {noun.normal} {particle}",
        f"takes {_verb(frame.root)} {particle}",
        f"denies {particle} {'negative' in mood}",
    ]
    if _is_next_to_root(frame, chunk):
        signs.append(f"next to {noun.pos} {chunk[-1].pos} {particle}")
    return signs


def dependent_features(frame: CaseFrame, chunk: Chunk, feature_set: str) -> list[str]:
    """F2: the features of one dependent. As published, they are its words and its particle."""
    if feature_set == "f1+f2":
        return [f"dependent {word.surface}" for word in chunk]
    if feature_set != "full":
        return []
    markers = markers_of(frame.root)
    features = [f"{marker} case {particle_of(chunk)}" for marker in markers]
    for marker in _unsure_markers(frame.root):
        features += [f"{marker} {sign}" for sign in _signs_of_role(frame, chunk)]
    if chunk[0].normal == "御":  # the polite prefix お or ご
        features += [f"{marker} with respect" for marker in markers]
    if _is_next_to_root(frame, chunk) and not markers:
        # The parser may have made an auxiliary the root, and left the predicate just before it.
        for marker in markers_of(chunk):
            features.append(f"{marker} before {frame.root[0].subclass} {particle_of(chunk)}")
            features.append(f"{marker} before {frame.root[0].normal}")
    return features


def all_features(frame: CaseFrame, feature_set: str) -> list[str]:
    """The features of the root, and then those of each dependent."""
    features = root_features(frame, feature_set)
    for chunk in frame.dependents:
        features += dependent_features(frame, chunk, feature_set)
    return features


def chinese_marks(text: str) -> tuple[bool, bool]:
    """Whether a Chinese text has a word that marks the passive, and one that marks ability.

    >>> chinese_marks("他被骂了"), chinese_marks("我听不懂")
    ((True, False), (False, True))
    """
    return bool(_CHINESE_PASSIVE.search(text)), bool(_CHINESE_POTENTIAL.search(text))


def weak_label(frame: CaseFrame, translations: Sequence[str]) -> str | None:
    """A guess at a sentence's voice, or None if it stays unclear.

    The morphology settles most sentences, and their Chinese translations many others.
    """
    markers = markers_of(frame.root)
    endings = _endings(frame.root)
    chinese = " ".join(translations)
    says_passive, says_able = chinese_marks(chinese)
    if "can" in markers:
        return "potential"
    if "passive" in markers:
        may_be_honorific = "か" in endings and not says_passive  # a question in this form often is
        return None if may_be_honorific else "passive"
    if "ambiguous" in markers:
        if says_passive and says_able:
            return None
        if says_able:
            return "potential"
        is_lasting = not _LASTING.isdisjoint(endings)
        return "passive" if says_passive or is_lasting else None
    if any(marker in ("dekiru", "perception", "maybe") for marker in markers):
        return "potential" if says_able or "会" in chinese else "other"
    return "other"
