"""Telling the language of a corpus, and its script where the language has several."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import regex

from ebmt_torch.text.language_codes import locale_of, primary
from ebmt_torch.text.literals import split_literals
from ebmt_torch.text.normalize import HAN, convert_script

_KANA = regex.compile(r"[\p{Hiragana}\p{Katakana}]")
_WORD = regex.compile(r"\p{L}[\p{L}\p{M}'’]*")
_ENGLISH = regex.compile(r"\b(?:the|you|this|that|and|with|she|they|what)\b")
_SAMPLE = 1000  # lines that are read, and characters of each
_LINES_PER_VOTE = 40  # the identifier is surer of several lines than of one
_LEAST_CONFIDENCE = 0.5  # below it, the language is `und`
_MOST_STRAYS = 0.05  # the share of lines in the other script that a corpus of one script may have
_LEAST_BYTES = 30  # a shorter text is never said to be in the wrong language
_MOST_READ = 10_000  # characters
_CLOSE_LANGUAGES = 4  # a language among the identifier's first few may be the right one


@cache
def _identifier(is_normalised: bool = True) -> Any:
    from py3langid.langid import MODEL_FILE, LanguageIdentifier

    return LanguageIdentifier.from_model_file(MODEL_FILE, norm_probs=is_normalised)


def _sample(lines: Sequence[str]) -> list[str]:
    return [line[:_SAMPLE] for line in lines[:: len(lines) // _SAMPLE + 1] if line]


def _share(pattern: regex.Pattern[str], lines: Sequence[str]) -> float:
    return sum(bool(pattern.search(line)) for line in lines) / max(len(lines), 1)


def is_traditional(lines: Sequence[str]) -> bool:
    """Whether Chinese text is in traditional characters throughout."""
    sample = _sample(lines)
    traditional = sum(convert_script(line, "simplified") != line for line in sample)
    # Big5 lacks the simplified forms. OpenCC's s2t would also change 台, 后 and 里.
    simplified = sum(
        b"?" in "".join(HAN.findall(line)).encode("big5hkscs", "replace") for line in sample
    )
    return traditional > 0 and simplified <= _MOST_STRAYS * traditional


def _prose(line: str) -> str:
    texts = (text for text, kind in split_literals(line) if not kind)
    return " ".join(_WORD.findall(" ".join(texts))).lower()


def guess_language(lines: Sequence[str]) -> str:
    """A code such as `fr`, `zh-Hant` or `sr-Latn`; `und` if the text leaves doubt."""
    sample = list(filter(None, map(_prose, _sample(lines))))
    if _share(_KANA, sample) > 0.3:
        return "ja"
    if _share(HAN, sample) > 0.3:
        return "zh-Hant" if is_traditional(sample) else "zh"
    if _share(_ENGLISH, sample) > 0.5:  # spares loading the model
        return "en"
    votes: Counter[str] = Counter()
    parts = len(sample) // _LINES_PER_VOTE + 1
    for part in range(parts) if sample else ():
        code, confidence = _identifier().classify(" ".join(sample[part::parts]))
        votes[code] += confidence / parts
    code, confidence = votes.most_common(1)[0] if votes else ("und", 0)
    if confidence < _LEAST_CONFIDENCE or locale_of(code) is None:
        return "und"
    is_latin = _share(regex.compile(r"\p{Cyrillic}"), sample) < 0.5
    return "sr-Latn" if code == "sr" and is_latin else code


def is_other_language(lines: Sequence[str], code: str) -> bool:
    """Whether there is enough text to be sure that it is neither this language nor a close one."""
    text = " ".join(map(_prose, _sample(lines)))[:_MOST_READ]
    code = primary(code)
    if len(text.encode()) < _LEAST_BYTES or primary(guess_language(lines)) in (code, "und"):
        return False
    ranking = [language for language, _ in _identifier(False).rank(text)]
    return code in ranking[_CLOSE_LANGUAGES:]
