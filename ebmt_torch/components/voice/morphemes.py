"""Japanese morphology from Sudachi, and a case frame guessed from it without a parser."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ebmt_torch.components.voice.frames import Frame
from ebmt_torch.text.segmenters import sudachi

_LONGEST_TEXT = 1000  # characters; a longer text is not one sentence
_FUNCTIONAL = frozenset(["助詞", "助動詞", "接尾辞", "補助記号", "空白"])
_INFLECTING = frozenset(["動詞", "形容詞", "助動詞"])
_TRANSPARENT = frozenset(["は", "も", "が", "の", "なんて", "など"])
_FORMAL_NOUNS = frozenset(["こと", "事", "筈", "訳", "様", "積もり", "そう", "みたい", "所", "侭"])


@dataclass(frozen=True)
class Morpheme:
    """One morpheme as Sudachi analyses it. `start` counts characters."""

    surface: str
    lemma: str
    normal: str  # one spelling for all variants; also the plain verb of a potential one
    pos: str
    subclass: str
    conjugation: str
    takes_suru: bool
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.surface)

    @property
    def is_functional(self) -> bool:
        return self.pos in _FUNCTIONAL


def analyse(text: str) -> list[Morpheme]:
    morphemes = []
    for each in sudachi().tokenize(text if len(text) <= _LONGEST_TEXT else ""):
        pos, subclass, detail, _, conjugation, _ = each.part_of_speech()
        names = each.surface(), each.dictionary_form(), each.normalized_form()
        morphemes.append(
            Morpheme(*names, pos, subclass, conjugation, detail.startswith("サ変"), each.begin())
        )
    return morphemes


def _continues_chunk(before: Sequence[Morpheme], word: Morpheme) -> bool:
    previous = before[-1]
    if word.is_functional or previous.pos == "接頭辞" or previous.pos == word.pos == "名詞":
        return True
    if word.normal in _FORMAL_NOUNS or word.subclass == "助動詞語幹":
        return previous.pos in _INFLECTING
    if word.pos not in _INFLECTING:
        return False
    if previous.pos == word.pos == "動詞":
        return True
    # An auxiliary verb looks past particles, as in 読んでもいい and 読むことができる.
    host = next((m for m in reversed(before) if m.surface not in _TRANSPARENT), previous)
    if word.normal == "知れる":
        return host.surface == "か"
    linked = host.subclass == "接続助詞" and host.surface in ("て", "で", "ば", "ちゃ", "じゃ")
    bare = previous.pos in ("形容詞", "助動詞", "接尾辞") or previous.takes_suru
    if host.surface == "ば" and word.normal == "良い":
        return False  # できればいい wishes; it does not say that one can
    linked |= host.surface in ("で", "に") and host.pos == "助動詞"
    linked |= host.surface == "で" and any(x.normal in _FORMAL_NOUNS for x in before[-3:])
    return word.subclass == "非自立可能" and (linked or bare or host.normal in _FORMAL_NOUNS)


def guess_frame(morphemes: Sequence[Morpheme]) -> Frame:
    """Japanese is head-final: take the last chunk, and the case-marked chunks of its clause."""
    words = [word for word in morphemes if word.pos != "補助記号"]
    if not words or any(
        word.subclass == "句点" and word.end <= words[-1].start for word in morphemes
    ):
        return []
    starts = [
        at for at, word in enumerate(words) if not at or not _continues_chunk(words[:at], word)
    ]
    *earlier, root = (words[start:end] for start, end in pairwise([*starts, len(words)]))
    chunks = [root]
    for chunk in reversed(earlier):
        if chunk[-1].surface != "の" and (chunk[-1].pos == "助詞" or chunk is earlier[-1]):
            chunks.append(chunk)
        if chunk[-1].subclass == "接続助詞" and not chunk[0].normal.startswith(("よる", "因る")):
            break
    return [edge for chunk in chunks for edge in (chunk[0].start, chunk[-1].end)]
