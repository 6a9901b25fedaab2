"""Honorific sentences, made up from plain ones, for the voice classifier to learn from.

The classifier says whether a Japanese predicate is passive, potential or other. The suffix れる can
show respect as well as the passive: 読まれました may be "was read", or a respectful "read".
Labelled data has few such sentences, so the classifier would take them all for passives. So
`honorific` turns 先生は読みました, "the teacher read", into 先生は読まれました, which keeps the
label other.

`frame.root` has the morphemes of the main predicate. Each has its `surface` as written, its
dictionary form `lemma`, a `normal` spelling, and a part of speech, of which 動詞 is a verb. ます
and です are the polite endings.
"""

from ebmt_torch.components.voice.features import CaseFrame, markers_of
from ebmt_torch.components.voice.morphemes import Morpheme

_SPEAKER = "私僕俺"  # words for "I": one does not honour oneself
# "exist", "understand", "differ" and "need", and verbs that are respectful or humble already
_NO_HONORIFIC = {"有る", "居る", "分かる", "下さる", "頂く", "違う", "要る", "いらっしゃる"}
# Before れる, the last syllable of a consonant-stem verb changes its vowel from u to a.
_A_ROW = dict(zip("うくぐすつぬぶむる", "わかがさたなばまら", strict=True))
_REQUESTS_AND_WISHES = ("さい", "たい", "たく", "ましょ", "くれ")  # these do not go with れる
_UNVOICED = str.maketrans("だで", "たて")


def _honorific_stem(verb: Morpheme) -> str | None:
    """The verb with れる but without the last る, as 読まれ of 読む. None if it is irregular."""
    stem = verb.lemma[:-1]
    if "五段" in verb.conjugation and verb.lemma[-1] in _A_ROW:  # a consonant stem
        return f"{stem}{_A_ROW[verb.lemma[-1]]}れ"
    if "一段" in verb.conjugation:  # a vowel stem
        return f"{stem}られ"
    return "され" if verb.lemma == "する" else None


def honorific(text: str, frame: CaseFrame) -> str | None:
    """A polite sentence with れる on its predicate, or None if it cannot take one."""
    verb = next((word for word in frame.root if word.pos == "動詞"), None)
    is_polite = any(word.normal in ("ます", "です") for word in frame.root)
    if verb is None or not is_polite:
        return None
    if markers_of(frame.root) or verb.normal in _NO_HONORIFIC:
        return None
    stem = _honorific_stem(verb)
    if stem is None or any(pronoun in text for pronoun in _SPEAKER):
        return None
    before = text[: verb.start]
    after = text[verb.end :]
    if any(ending in after for ending in _REQUESTS_AND_WISHES):
        return None
    if verb.surface == verb.lemma:  # it is not inflected
        return f"{before}{stem}る{after}"
    if after.startswith("です"):  # the verb stands as a noun, as in お持ちです, "has"
        return None
    after = after[:1].translate(_UNVOICED) + after[1:]  # the past is 読んだ, but 読まれた
    if not after.startswith(("た", "て", "ま", "な")):
        return None
    return f"{before}{stem}{after}"
