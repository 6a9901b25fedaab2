"""Honorific and polite sentences, made up from plain ones, as corpora have few of them."""

import random
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ebmt_torch.components.voice.features import CaseFrame, markers_of, particle_of
from ebmt_torch.components.voice.honorifics import honorific
from ebmt_torch.components.voice.persons import PERSON, RESPECTED, SPEAKER, THING, referent

Framed = tuple[str, CaseFrame]  # a sentence, and its main predicate

_TITLES = [
    *("先生", "社長", "部長", "教授", "田中さん", "山田様", "お客様", "お父様", "ご主人"),
    *("佐藤氏",),
]
_SUBJECT = re.compile("^(彼女|彼|トム|あなた|君)(?=[はが])")  # 彼女は来た
_POLITE_ENDINGS = {
    "れた": "れました",
    "れる": "れます",
    "れない": "れません",
    "れなかった": "れませんでした",
    "れている": "れています",
    "れていた": "れていました",
}
_PLAIN_ENDING = re.compile(f"({'|'.join(_POLITE_ENDINGS)})(?=。?$)")  # 叱られた。
_TRANSITIVE_SHARE = 0.15  # a verb that has an object this often takes one
_ALSO_HAPPENS_TO_ONE = frozenset(["言う", "思う", "死ぬ", "泣く", "笑う", "盗む", "怒る"])


def _verb(frame: CaseFrame) -> str:
    """With its noun, for a verb such as 出席する."""
    words = []
    for word in frame.root:
        words.append(word.normal)
        if word.pos == "動詞":
            break
    return "".join(words)


def _has_object(frame: CaseFrame) -> bool:
    return any(particle_of(chunk) == "を" for chunk in frame.dependents)


def _transitive_verbs(plain: Sequence[Framed]) -> set[str]:
    uses = Counter(_verb(frame) for _, frame in plain)
    with_object = Counter(_verb(frame) for _, frame in plain if _has_object(frame))
    return {verb for verb in uses if with_object[verb] > _TRANSITIVE_SHARE * uses[verb]}


def _could_only_be_honorific(frame: CaseFrame, transitive: set[str]) -> bool:
    """Whether, with れる, the sentence would be about a person and would not read as a passive."""
    if _verb(frame) in _ALSO_HAPPENS_TO_ONE:
        return False
    if _verb(frame) in transitive and not _has_object(frame):
        return False
    subjects = []
    for chunk in frame.dependents:
        if particle_of(chunk) in ("に", "から") and referent(chunk) != THING:
            return False  # it would read as the agent
        if particle_of(chunk) in ("は", "が"):
            subjects.append(referent(chunk))
    if not subjects:
        return frame.root[-1].surface == "か"
    return SPEAKER not in subjects and subjects[-1] in (PERSON, RESPECTED)


def _with_title(text: str, chance: random.Random) -> str:
    return _SUBJECT.sub(chance.choice(_TITLES), text)


def honorifics(sentences: Sequence[Framed], chance: random.Random) -> Iterator[str]:
    plain = [(text, frame) for text, frame in sentences if not markers_of(frame.root)]
    transitive = _transitive_verbs(plain)
    for text, frame in plain:
        if _could_only_be_honorific(frame, transitive):
            made = honorific(text, frame)
            if made:
                yield _with_title(made, chance)


def polite_variant(text: str, chance: random.Random) -> str | None:
    """As polite as an honorific sentence, so that politeness alone shows nothing."""
    polite = _PLAIN_ENDING.sub(lambda ending: _POLITE_ENDINGS[ending[0]], text)
    variant = _with_title(polite, chance)
    return variant if variant != text else None
