"""Telling the language of a corpus, and its script where the language has several.

Japanese, Chinese and plain English are told by their characters or words. For the rest, the
identifier py3langid classifies parts of a sample, and the parts vote.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import regex

from ebmt_torch.text.language_codes import locale_of, primary
from ebmt_torch.text.lines import evenly_spaced
from ebmt_torch.text.literals import split_literals
from ebmt_torch.text.normalize import HAN, convert_script

_KANA = regex.compile(r"[\p{Hiragana}\p{Katakana}]")  # ひ or カ
_CYRILLIC = regex.compile(r"\p{Cyrillic}")  # ж
_WORD = regex.compile(r"\p{L}[\p{L}\p{M}'’]*")  # don't
_ENGLISH = regex.compile(r"\b(?:the|you|this|that|and|with|she|they|what)\b")  # the
_SAMPLE = 1000  # at most so many lines are read, and so many characters of each
_LINES_PER_VOTE = 40  # the identifier is surer of several lines than of one
_LEAST_CONFIDENCE = 0.5  # below it, the language is `und`, the code for undetermined
_MOST_STRAYS = 0.05  # the share of lines in the other script that a corpus of one script may have
_LEAST_BYTES = 30  # a shorter text is never said to be in the wrong language
_MOST_READ = 10_000  # characters
_CLOSE_LANGUAGES = 4  # a language among the identifier's first few may be the right one


@cache
def _identifier(is_normalised: bool) -> Any:
    """py3langid's classifier. If it is normalised, its scores are probabilities."""
    from py3langid.langid import MODEL_FILE, LanguageIdentifier

    return LanguageIdentifier.from_model_file(MODEL_FILE, norm_probs=is_normalised)


def _sample(lines: Sequence[str]) -> list[str]:
    return [line[:_SAMPLE] for line in evenly_spaced(lines, _SAMPLE) if line]


def _share(pattern: regex.Pattern[str], lines: Sequence[str]) -> float:
    """The share of the lines in which the pattern occurs."""
    return sum(bool(pattern.search(line)) for line in lines) / max(len(lines), 1)


def _has_simplified(line: str) -> bool:
    """Whether a line has a simplified character, which is one that the Big5 encoding lacks.

    Converting it to traditional with OpenCC would be no test. That also changes 台 (platform), 后
    (queen) and 里 (mile), which traditional text has too.
    """
    characters = "".join(HAN.findall(line))
    return b"?" in characters.encode("big5hkscs", "replace")


def is_traditional(lines: Sequence[str]) -> bool:
    """Whether Chinese text is in traditional characters throughout."""
    sample = _sample(lines)
    traditional = sum(convert_script(line, "simplified") != line for line in sample)
    simplified = sum(_has_simplified(line) for line in sample)
    return traditional > 0 and simplified <= _MOST_STRAYS * traditional


def _prose(line: str) -> str:
    """The words of a line in lower case, without its literals, such as URLs and code."""
    text = " ".join(piece for piece, kind in split_literals(line) if not kind)
    return " ".join(_WORD.findall(text)).lower()


def _voted_language(sample: Sequence[str]) -> str:
    """The language that the identifier is surest of, over parts of the sample; or `und`."""
    if not sample:
        return "und"
    votes: Counter[str] = Counter()
    parts = len(sample) // _LINES_PER_VOTE + 1
    for part in range(parts):
        text = " ".join(sample[part::parts])
        code, confidence = _identifier(is_normalised=True).classify(text)
        votes[code] += confidence / parts
    winner, mean_confidence = votes.most_common(1)[0]
    if mean_confidence < _LEAST_CONFIDENCE or locale_of(winner) is None:
        return "und"
    return winner


def guess_language(lines: Sequence[str]) -> str:
    """A code such as `fr`, `zh-Hant` or `sr-Latn`; `und` if the text leaves doubt."""
    sample = [_prose(line) for line in _sample(lines)]
    sample = [line for line in sample if line]
    if _share(_KANA, sample) > 0.3:
        return "ja"
    if _share(HAN, sample) > 0.3:
        return "zh-Hant" if is_traditional(sample) else "zh"
    if _share(_ENGLISH, sample) > 0.5:  # spares loading the model
        return "en"
    code = _voted_language(sample)
    if code == "sr" and _share(_CYRILLIC, sample) < 0.5:
        return "sr-Latn"
    return code


def is_other_language(lines: Sequence[str], code: str) -> bool:
    """Whether there is enough text to be sure that it is neither this language nor a close one."""
    text = " ".join(_prose(line) for line in _sample(lines))[:_MOST_READ]
    code = primary(code)
    if len(text.encode()) < _LEAST_BYTES:
        return False
    if primary(guess_language(lines)) in (code, "und"):
        return False
    ranking = [language for language, _ in _identifier(is_normalised=False).rank(text)]
    return code in ranking[_CLOSE_LANGUAGES:]
