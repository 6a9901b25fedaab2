"""Small edits of stored English sentences, and patterns that say if a translation followed them.

The patterns are model-written, and were not checked by a native speaker.
"""

import random
import re
from dataclasses import dataclass

LANGUAGES, LONGEST, MOST_OF_ONE = ("fr", "de", "zh"), 22, 12  # words; uses of one edit
# What a word becomes in each of `LANGUAGES`. French and German patterns match at a word's start.
SENSES = {
    "not": (r"ne\b|n['’]|pas\b|non\b|aucun|nul|interdit", "nicht|kein", "不|没|别|无|未"),
    "before": (r"avant\b|précéd|antérieur|au plus tard|préalable", r"vor\b|bevor", "前"),
    "after": (r"après|suiv|postérieur|une fois", r"nach\b|nachdem|hinter", "后"),
    "may": ("peu[tv]|pourr|permis", "darf|kann", "可以|可能|也许"),
    "must": ("doi[tv]|devr|tenue?s?\\b|faut", "muss|müssen", "必须|一定|得|应该|要"),
    "days": ("jour", "tag", "天|日"),
    "months": ("mois", "monat", "月"),
    "years": (r"ans\b|année", "jahr", "年|岁"),
    "today": ("aujourd", "heute", "今天|今日"),
    "tomorrow": ("demain", "morgen", "明天|明日"),
    "large": ("grand|gros|important", "groß|riesig", "大"),
    "small": ("petit|faible", "klein", "小"),
    "young": ("jeune|adolescent", "junge[rns]? ", "年轻|小"),
    "old": ("vie[iu]|âgé|ancien", "alte|älter", "老|旧|岁"),
    "black": ("noir", "schwarz", "黑"),
    "white": ("blanc", "weiß", "白"),
    "good": ("bon", "gut", "好|不错|擅长"),
    "bad": ("mauvais", "schlecht", "坏|糟|差|不好|不擅"),
    "first": ("premi", "erste", "第一|先|首"),
    "last": ("derni", "letzte", "最后|上"),
    "inside": ("intérieur|dans", "innen|drinnen|in\\b|im\\b", "里|内"),
    "outside": ("extérieur|hors|dehors|étranger", "draußen|freien|vor\\b|außer", "外"),
    "minimum": ("minim|moins", "minim|mindest", "最[小低少]"),
    "maximum": ("maxim|plus", "maxim|höchst", "最[大高多]"),
    "import": ("import", "import|einfuhr", "进口"),
    "export": ("export", "export|ausfuhr", "出口"),
    "buy": ("ach[eè]t", "kauf", "买"),
    "sell": ("vend", "verkauf", "卖|售"),
    "sitting": ("assis", "sitz", "坐"),
    "standing": ("debout", "steh", "站"),
    "Canada": ("canad", "kanad", "加拿大"),
    "France": ("fran[cç]", "fran[kz]", "法国"),
    "Minister": ("ministre", "minister", "部长"),
    "Commissioner": ("commissaire", "kommissar", "专员"),
    "Asian": ("asiat", "asiat", "亚洲"),
    "Indian": ("indien", "ind[ie]", "印度"),
    "Tom": ("tom", "tom", "汤姆|Tom"),
    "Mary": ("mar[yi]", "mar[yi]", "玛丽|玛莉|Mary"),
    "Zorbek": ("zorbek", "zorbek", "Zorbek"),
    "he": (r"il\b", r"er\b", "他(?!们)"),
    "she": (r"elle\b", r"sie\b", "她(?!们)"),
    "we": ("nous", r"wir\b", "我们"),
    "they": (r"ils\b|elles\b", r"sie\b", "[他她它]们"),
    "his": (r"s(?:on|a|es)\b", "sein", "他"),
    "her": (r"s(?:on|a|es)\b", "ihr", "她"),
    "my": (r"m(?:on|a|es)\b", "mein", "我"),
    "two": (r"deux\b|2\b", "zwei", "两|二|2"),
    "three": (r"trois\b|3\b", "drei", "三|3"),
    "five": (r"cinq\b|5\b", "fünf", "五|5"),
    "nine": (r"neuf\b|9\b", "neun", "九|9"),
    "all": ("tou[st]|ensemble", "alle", "所有|都|全|整|一切"),
    "some": ("certain|quelque|partie", "einige|ein paar|manche", "些|有的|部分"),
}
# `a=b` is made both ways, and `a>b` one way.
SWAPS = {
    "time": "before=after days=months years>months today=tomorrow",
    "modal": "may=must",
    "antonym": "large=small young=old black=white good=bad first=last inside=outside "
    "minimum=maximum import=export buy=sell sitting=standing",
    "name": "Canada>France Canada>Zorbek Minister=Commissioner Asian>Indian Tom=Mary Tom>Zorbek",
    "pronoun": "he=she we=they his>my his=her",
    "quantity": "two=three five>nine all>some",
}
_AUXILIARY = re.compile(r"(?<=\w )(is|are|was|were|must|may|shall|will) (?=[a-z])")
_NOT = re.compile(r"\b(is|are|was|were|must|may|shall|will) not\b")
_NEGATIVE = re.compile(r"\b(?:not|no|never|cannot|nor|neither|only|unless|without)\b|n['’]t", re.I)
_CLAUSE = re.compile(r",? (?:unless|if|while|because|when|but|except) [^,;:.?]{12,}(?=[.?]$)")
_WHOLE_NUMBER = re.compile(r"(?<= )[0-9]{1,3}(?= [a-z])")


@dataclass(frozen=True)
class Edit:
    kind: str
    source: str  # as edited
    stored: str  # the translation of the sentence before the edit
    old: str | None = None  # the pattern of what should go
    new: str | None = None  # and of what should come
    share: float = 1.0  # for a dropped clause: what is left of the source

    def is_shown(self, text):
        """Whether the translation is sure to have followed the edit."""
        if self.share < 1:
            return len(text) < len(self.stored) * (1 - (1 - self.share) / 3)
        if self.new:
            return _count(self.new, text) > _count(self.new, self.stored)
        return _count(self.old, text) < _count(self.old, self.stored)

    def is_ignored(self, text):
        """Whether it is sure not to have. A synonym that no pattern knows is neither."""
        if self.share < 1:  # a stored translation may be short, so its end must be there too
            end = self.stored[round(self.share * len(self.stored)) :]
            pieces = [end[at : at + 3] for at in range(len(end) - 2)]
            return not self.is_shown(text) and sum(x in text for x in pieces) > 0.7 * len(pieces)
        is_kept = not self.old or _count(self.old, text) >= _count(self.old, self.stored)
        return is_kept and not self.is_shown(text)


def _count(pattern, text):
    return len(re.findall(pattern, text, re.I))


def _pattern(word, language):
    pattern = SENSES[word][LANGUAGES.index(language)]
    return pattern if language == "zh" else rf"\b(?:{pattern})"


def _swaps(source, stored, language):
    for kind, listing in SWAPS.items():
        for swap in listing.split():
            one, other = re.split("[=>]", swap)
            for old, new in [(one, other), (other, one)][: 1 + ("=" in swap)]:
                found = list(re.finditer(rf"\b{old}\b(?!['’]| not)", source, re.I))
                patterns = _pattern(old, language), _pattern(new, language)
                counts = [_count(x, stored) for x in patterns]
                if len(found) == 1 and counts == [1, 0] and not _count(rf"\b{new}\b", source):
                    word = new[0].upper() + new[1:] if found[0][0][0].isupper() else new
                    text = source[: found[0].start()] + word + source[found[0].end() :]
                    yield (old, new), Edit(kind, text, stored, *patterns)


def _others(source, stored, language):
    negation, negatives = _pattern("not", language), _NEGATIVE.findall(source)
    if not negatives and not _count(negation, stored) and (found := _AUXILIARY.search(source)):
        text = source[: found.end()] + "not " + source[found.end() :]
        yield ("+", found[1]), Edit("negation", text, stored, new=negation)
    if len(negatives) == 1 and _count(negation, stored) and (found := _NOT.search(source)):
        yield ("-", found[1]), Edit("negation", _NOT.sub(r"\1", source), stored, old=negation)
    if 0.5 < (share := len(text := _CLAUSE.sub("", source)) / len(source)) < 0.75:
        yield ("clause", len(source) % 3), Edit("clause", text, stored, share=share)
    if found := _WHOLE_NUMBER.search(source):
        form = len(source) % 3
        number = [f"{int(found[0]) + 17}", f"-{found[0]}", f"{found[0]}.5"][form]
        text = source[: found.start()] + number + source[found.end() :]
        pattern = "(?<![0-9])" + number.replace("-", "[-−] ?").replace(".", "[.,]") + "(?![0-9])"
        yield ("number", form), Edit("number", text, stored, new=pattern)


def edits_of(corpus, language, most_of_kind=60):
    """The same for the same corpus. No edited sentence is itself a source of the corpus."""
    rows = list(zip(corpus.sources, corpus.targets, strict=True))
    known, by_edit = set(corpus.sources), {}
    random.Random(0).shuffle(rows)
    for source, stored in (x for x in rows if 4 <= len(x[0].split()) <= LONGEST):
        for key, edit in (*_others(source, stored, language), *_swaps(source, stored, language)):
            own = by_edit.setdefault(key, [])
            if edit.source not in known and len(own) < MOST_OF_ONE:
                own.append(edit)
                known.add(edit.source)
    by_kind = {}
    for rank in range(MOST_OF_ONE):  # in turns, so that no one edit fills its kind
        for own in by_edit.values():
            for edit in own[rank : rank + 1]:
                by_kind.setdefault(edit.kind, []).append(edit)
    return [edit for kind in sorted(by_kind) for edit in by_kind[kind][:most_of_kind]]


def keeps_number(edit, text):
    """For the kind `number`: whether it comes out just once, with its sign."""
    return _count(edit.new, text) == _count(edit.new, edit.source)
