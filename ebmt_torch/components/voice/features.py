"""What the voice classifier sees of a sentence, and labels for it guessed from a translation."""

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
_NEVER_PASSIVE = ("いる", "あげる")  # as auxiliaries
_FEELINGS = {"思う", "感じる", "案じる", "偲ぶ", "悔やむ", "惜しむ", "察する", "窺う", "危ぶむ"}
_INTRANSITIVES = {"居る", "成る", "行く", "帰る", "戻る", "入る", "住む", "着く", "亡くなる"}
_LASTING = {"居る", "てる"}
_NEGATIVE = {"ない", "ず"}
_READINESS = ("準備", "用意", "支度")  # 準備できた says that one is ready, and not able
_PERCEPTION = ("見える", "聞こえる")
# Each is a verb of its own, as 取れる "come off", and also a potential one, as 取れる "can take".
_MAYBE_POTENTIAL = {
    *("なれる", "とれる", "取れる", "撮れる", "解ける", "とける", "弾ける", "ひける"),
    *("引ける", "いえる", "着ける", "休める", "釣れる", "売れる", "思える", "おもえる"),
    *("泣ける", "笑える", "もてる", "持てる", "焼ける", "抜ける", "空ける", "立てる"),
}
_CHINESE_PASSIVE = re.compile("被|受到|遭|挨|为.+所|由")
_CHINESE_POTENTIAL = re.compile(
    "(?<![可才功性])能|可以|无法|没法|没办法|难以|[不得][了着起到见下动懂出清完住开]"
)


@dataclass(frozen=True)
class CaseFrame:
    """The chunk of a sentence's main predicate, and the chunks that depend on it."""

    root: Chunk
    dependents: list[Chunk]

    @staticmethod
    def of(text: str, frame: Frame) -> "CaseFrame | None":
        """Whatever parser gave the frame, the morphemes are Sudachi's, so that features agree."""
        return CaseFrame.among(analyse(text), frame) if frame else None

    @staticmethod
    def guessed(text: str) -> "CaseFrame | None":
        """Of the main predicate, with no parser."""
        morphemes = analyse(text)
        return CaseFrame.among(morphemes, guess_frame(morphemes))

    @staticmethod
    def among(morphemes: Sequence[Morpheme], frame: Frame) -> "CaseFrame | None":
        chunks = []
        for start, end in zip(frame[::2], frame[1::2], strict=True):
            first = bisect_right(morphemes, start, key=lambda word: word.end)
            last = bisect_left(morphemes, end, key=lambda word: word.start)
            chunks.append([word for word in morphemes[first:last] if word.pos != "補助記号"])
        if not chunks or not chunks[0]:
            return None
        return CaseFrame(chunks[0], [chunk for chunk in chunks[1:] if chunk])


def _is_potential_verb(word: Morpheme) -> bool:
    """読める, or 食べれる: Sudachi gives them the normal form of the plain verb."""
    if word.pos != "動詞" or not word.conjugation.startswith("下一段"):
        return False
    if word.lemma == word.normal.removesuffix("る") + "れる":  # られる without its ら
        return True
    return word.normal[-2:] != word.lemma[-2:] and not _looks_vowel_stem(word.normal)


def _looks_vowel_stem(verb: str) -> bool:
    return verb[-1] == "る" and (
        verb[-2:-1] in "えけげせぜてでねへべめれ" or verb[-2:-1] in "出寝得経"
    )


def _suffix_marker(chunk: Chunk, at: int) -> str:
    """Only a vowel-stem verb uses one suffix for both voices; without ら it is potential."""
    verb = chunk[at - 1]
    is_auxiliary = at > 1 and chunk[at - 2].is_functional
    if verb.normal == "てる" or (is_auxiliary and verb.lemma in _NEVER_PASSIVE):
        return "can"
    # Sudachi conjugates 信じる as 信ずる.
    is_vowel_stem = "一段" in verb.conjugation or verb.lemma.endswith("ずる")
    is_wish = any(word.normal == "たい" for word in chunk[at + 1 : at + 2])  # never a potential
    if is_wish or not (verb.normal == "来る" or (is_vowel_stem and verb.pos == "動詞")):
        return "passive"
    return "ambiguous" if chunk[at].lemma == "られる" else "can"


def _is_suffix(word: Morpheme) -> bool:
    return word.normal in _PASSIVE_SUFFIXES and word.pos == "助動詞"


def _has_suffix(words: Chunk) -> bool:
    return any(map(_is_suffix, words))


def markers_of(chunk: Chunk) -> list[str]:
    """The kinds of voice morphology in a chunk."""
    markers = []
    for at, word in enumerate(chunk):
        previous = chunk[at - 1] if at else None
        if _is_suffix(word):
            markers.append(_suffix_marker(chunk, at) if at else "passive")
        elif word.normal == "出来る":
            has_action = previous and previous.pos != "接頭辞" and previous.normal not in _READINESS
            markers.append("can" if has_action else "dekiru")
        elif word.normal in _PERCEPTION:
            markers.append("perception")
        elif word.normal == "切れる" and previous and previous.pos == "動詞":
            markers.append("can")  # 持ちきれない
        elif word.lemma in _MAYBE_POTENTIAL and not _has_suffix(chunk[at + 1 :]):
            markers.append("maybe")
        elif word.lemma == "つける" and previous and previous.surface == "追い":
            markers.append("can")
        elif _is_potential_verb(word):
            obligation = (
                word.lemma == "いける"
                and previous is not None
                and previous.is_functional
                and previous.surface not in ("て", "で")
            )
            command = word.surface == word.lemma[:-1] + "よ" or (
                word.surface != word.lemma and [w.surface for w in chunk[at + 1 :]] == ["よ"]
            )
            markers.append("must" if obligation or command else "can")
    return markers


def _other_readings(chunk: Chunk) -> list[str]:
    """Signs that れる is spontaneous or honorific, and so marks neither voice."""
    at = next((at for at, word in enumerate(chunk) if at and _is_suffix(word)), None)
    if at is None:
        return []
    verbs, after = ({word.normal for word in part} for part in (chunk[:at], chunk[at + 1 :]))
    signs = {
        "spontaneous": verbs & _FEELINGS and not after & (_LASTING | _NEGATIVE),
        "no passive": chunk[at - 1].normal in _INTRANSITIVES and "passive" in markers_of(chunk),
    }
    return [name for name, holds in signs.items() if holds]


def _endings(chunk: Chunk) -> list[str]:
    return [
        word.normal for word in chunk[1:] if word.is_functional or word.subclass == "非自立可能"
    ]


def is_denied(frame: CaseFrame) -> bool:
    """Whether a predicate with a voice is negated, as in 賛成できません but not できませんか."""
    negations = sum(word.normal in _NEGATIVE for word in frame.root)
    return bool(markers_of(frame.root)) and negations == 1 and "か" not in _endings(frame.root)


def particle_of(chunk: Chunk) -> str:
    content = max((at for at, word in enumerate(chunk) if not word.is_functional), default=0)
    return "".join(word.surface for word in chunk[content + 1 :] if word.pos == "助詞")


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
    """The predicate without its endings: 受ける入れる, of 受け入れられない."""
    stem = takewhile(lambda word: word.pos not in ("助詞", "助動詞"), chunk)
    return "".join(word.normal for word in stem)


def _doubts(chunk: Chunk) -> list[str]:
    """The markers whose voice the context decides. Both with れる share what shows respect."""
    markers = [marker for marker in markers_of(chunk) if marker not in ("can", "must")]
    return [*markers, "れる"] if _has_suffix(chunk) else markers


def root_features(frame: CaseFrame, feature_set: str) -> list[str]:
    """F1: as published, the words of the root chunk."""
    root = frame.root
    if feature_set != "full":
        return list(dict.fromkeys(f"root {word.surface}" for word in root))
    features = [f"lemma {word.lemma}" for word in root]
    features += [f"pair {a.normal} {b.normal}" for a, b in pairwise(root)]
    for marker in markers_of(root) or ["plain"]:
        # Repeating a feature weakens its share of the penalty: the marker matters most.
        features += [f"marker {marker} {copy}" for copy in range(4)]
        features += [f"{marker} first {root[0].pos}"]
        features += [f"{marker} with {ending}" for ending in _endings(root)]
        features += [f"{marker} verb {word.normal}" for word in root if not word.is_functional]
    mood = _mood(root)
    for doubt in _doubts(root):
        features.append(f"{doubt} mood {' '.join(mood)}")
        features += [f"{doubt} is {kind}" for kind in mood]
        features.append(f"{doubt} stem {_verb(root)}")
        features.append(f"{doubt} stem {_verb(root)} {'negative' in mood}")
        features.append(f"{doubt} ends {root[-1].normal}")
    features += [f"{sign} {copy}" for sign in _other_readings(root) for copy in range(4)]
    return list(dict.fromkeys(features))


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
    if chunk[-1].end == frame.root[0].start:
        signs.append(f"next to {noun.pos} {chunk[-1].pos} {particle}")
    return signs


def dependent_features(frame: CaseFrame, chunk: Chunk, feature_set: str) -> list[str]:
    """F2: as published, the words of a dependent with its particle."""
    if feature_set != "full":
        return [f"dependent {word.surface}" for word in chunk] if feature_set == "f1+f2" else []
    markers = markers_of(frame.root)
    features = [f"{marker} case {particle_of(chunk)}" for marker in markers]
    for doubt in _doubts(frame.root):
        features += [f"{doubt} {sign}" for sign in _signs_of_role(frame, chunk)]
    if chunk[0].normal == "御":
        features += [f"{marker} with respect" for marker in markers]
    if chunk[-1].end == frame.root[0].start and not markers:
        # The parser may have made an auxiliary the root, and left the predicate just before it.
        for marker in markers_of(chunk):
            features += [f"{marker} before {frame.root[0].subclass} {particle_of(chunk)}"]
            features += [f"{marker} before {frame.root[0].normal}"]
    return features


def all_features(frame: CaseFrame, feature_set: str) -> list[str]:
    parts = (dependent_features(frame, chunk, feature_set) for chunk in frame.dependents)
    return root_features(frame, feature_set) + [feature for part in parts for feature in part]


def chinese_marks(text: str) -> tuple[bool, bool]:
    """Whether a Chinese text has a word that marks the passive, and one that marks ability."""
    return bool(_CHINESE_PASSIVE.search(text)), bool(_CHINESE_POTENTIAL.search(text))


def weak_label(frame: CaseFrame, translations: Sequence[str]) -> str | None:
    """Morphology settles most sentences, and the Chinese many others. None if it stays unclear."""
    markers = markers_of(frame.root)
    endings = _endings(frame.root)
    chinese = " ".join(translations)
    passive, able = chinese_marks(chinese)
    if "can" in markers:
        return "potential"
    if "passive" in markers:
        # A polite question in this form is often honorific.
        doubtful = "か" in endings and not passive
        return None if doubtful else "passive"
    if "ambiguous" in markers:
        if passive != able:
            return "passive" if passive else "potential"
        return "passive" if not passive and _LASTING & set(endings) else None
    if {"dekiru", "perception", "maybe"} & set(markers):
        return "potential" if able or "会" in chinese else "other"
    return "other"
