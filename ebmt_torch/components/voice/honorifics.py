"""Honorific forms, made up from plain sentences: they look passive, and labels have few of them."""

from ebmt_torch.components.voice.features import CaseFrame, markers_of
from ebmt_torch.components.voice.morphemes import Morpheme

_SPEAKER = "私僕俺"  # one does not honour oneself
_NO_HONORIFIC = {"有る", "居る", "分かる", "下さる", "頂く", "違う", "要る", "いらっしゃる"}
_A_ROW = dict(zip("うくぐすつぬぶむる", "わかがさたなばまら", strict=True))
_OWN_WILL = "さい", "たい", "たく", "ましょ", "くれ"


def _stem(verb: Morpheme) -> str | None:
    if "五段" in verb.conjugation and verb.lemma[-1] in _A_ROW:
        return f"{verb.lemma[:-1]}{_A_ROW[verb.lemma[-1]]}れ"
    if "一段" in verb.conjugation:
        return f"{verb.lemma[:-1]}られ"
    return "され" if verb.lemma == "する" else None


def honorific(text: str, frame: CaseFrame) -> str | None:
    """A polite sentence with れる on its predicate, if it can take one."""
    verb = next((word for word in frame.root if word.pos == "動詞"), None)
    is_polite = any(word.normal in ("ます", "です") for word in frame.root)
    if not (verb and is_polite) or markers_of(frame.root) or verb.normal in _NO_HONORIFIC:
        return None
    stem = _stem(verb)
    rest = text[verb.end :]
    if not stem or any(x in text for x in _SPEAKER) or any(x in rest for x in _OWN_WILL):
        return None
    if verb.surface == verb.lemma:
        return f"{text[: verb.start]}{stem}る{rest}"
    if rest.startswith("です"):  # the verb stands as a noun, as in お持ちです
        return None
    rest = rest[:1].translate(str.maketrans("だで", "たて")) + rest[1:]  # 読んだ, but 読まれた
    return f"{text[: verb.start]}{stem}{rest}" if rest.startswith(tuple("たてまな")) else None
