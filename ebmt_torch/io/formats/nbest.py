"""N-best lists: a system's best few translations of each sentence, with their scores.

Three formats are read, and the first is also written:

    Moses       0 ||| le chat ||| lm= -4.2 tm= -1 -2 ||| -3.1
    fairseq     H-0 <tab> -3.1 <tab> le ch@@ at
    JSON Lines  {"id": 0, "nbest": [{"text": "le chat", "score": -3.1}]}

The readers of single lines raise ValueError, to which `read_nbest` adds the line's number.
"""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.limits import MAX_LINES
from ebmt_torch.text.segmenters import join_subwords

_MOSES_ESCAPES = {
    "&amp;": "&",
    "&#124;": "|",
    "&lt;": "<",
    "&gt;": ">",
    "&apos;": "'",
    "&quot;": '"',
    "&#91;": "[",
    "&#93;": "]",
}
_MOSES_ESCAPE = re.compile("|".join(_MOSES_ESCAPES))  # any one of those, such as `&amp;`
_SEGMENT_MARK = re.compile(r" \|[0-9]+-[0-9]+\|(?= |$)")  # ` |0-2|`: the source words of a phrase
_ALIGNMENT = re.compile(r"(?:\s*[0-9]+[-=][-=,0-9]+)*\s*")  # ` 0-0 1-2` or ` 0-1=0-2`, or nothing
# What Marian may write after the text: ` 0-0 1-2`, or ` WordScores= -0.1 -0.3`.
_MARIAN_FIELD = re.compile(r"(?:\s+[0-9]+-[0-9]+)+\s*|\s*WordScores=.*")
_FAIRSEQ = re.compile(r"([STHDPAWEI])-([0-9]{1,9})\t(.*)", re.DOTALL)  # `S-0`, a tab, and a text
_FAIRSEQ_START = re.compile("[SHD]-[0-9]")  # `H-0`
_SENTENCE_NUMBER = re.compile("[0-9]{1,9}")  # `42`
# While fairseq's output is read, this feature marks a translation that a later line may replace.
_NOT_DETOKENISED = "raw"


@dataclass(frozen=True)
class Translation:
    """One entry of an n-best list: a translation, with its score and what that is made of.

    A translation that was taken whole from the memory has no features, and scores 0.

    >>> translation = Translation("le chat", score=-1.5, features={"lm": -3.0})
    >>> translation.text, translation.features["lm"], translation.exact_match
    ('le chat', -3.0, False)
    """

    text: str
    score: float = 0.0  # higher is better
    features: dict[str, float] = field(default_factory=dict)  # by name, before they are weighted
    exact_match: bool = False  # whether it was taken whole from the memory
    doubts: tuple[str, ...] = ()  # why it may not say what its source says


@dataclass
class NbestFile:
    """The lists of a file, by sentence number from 0. Only some formats hold the sources."""

    lists: dict[int, list[Translation]] = field(default_factory=dict)
    sources: dict[int, str] = field(default_factory=dict)

    def add(self, number: Any, option: Translation) -> None:
        """Append a translation to the list of a sentence, whose number may still be text."""
        self.lists.setdefault(_sentence_number(number), []).append(option)


def format_moses(number: int, options: Sequence[Translation]) -> Iterator[str]:
    """Give the lines of one sentence's list, in Moses' format.

    >>> list(format_moses(0, [Translation("le chat", -1.5, {"lm": -3.0})]))
    ['0 ||| le chat ||| lm= -3 ||| -1.5']
    """
    for option in options:
        text = option.text.replace("&", "&amp;").replace("|", "&#124;")
        features = " ".join(f"{name}= {value:.6g}" for name, value in option.features.items())
        yield f"{number} ||| {text} ||| {features} ||| {option.score:.6g}"


def _sentence_number(value: Any) -> int:
    if not _SENTENCE_NUMBER.fullmatch(str(value).strip()) or int(value) >= MAX_LINES:
        raise ValueError(f"{str(value)[:20]!r} is not a sentence number")
    return int(value)


def _finite(value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or abs(number) >= 1e30:
        raise ValueError(f"{str(value)[:20]!r} is not a finite number")
    return number


def _moses_features(text: str) -> dict[str, float]:
    """Read names, each followed by its values. cdec's `tm=1`, with no space, is read too.

    >>> _moses_features("lm= -4 tm: 1 2")
    {'lm': -4.0, 'tm': 1.0, 'tm_1': 2.0}
    """
    features = {}
    name = "feature"
    count = 0
    for token in text.replace("=", "= ").split():
        if token[-1] in ":=":
            name = token[:-1]
            count = 0
        else:
            numbered_name = f"{name}_{count}" if count else name
            features[numbered_name] = _finite(token)
            count += 1
    return features


def _read_moses(line: str, nbest: NbestFile) -> None:
    number, *fields = line.split("|||")
    while len(fields) > 3 and _ALIGNMENT.fullmatch(fields[-1]):
        fields.pop()
    while len(fields) > 3 and _MARIAN_FIELD.fullmatch(fields[-3]):
        del fields[-3]
    if len(fields) < 3:
        raise ValueError("expected number ||| text ||| features ||| score")
    *text_fields, features, score = fields  # the text itself may hold bars
    text = _SEGMENT_MARK.sub("", "|||".join(text_fields)).strip()
    text = _MOSES_ESCAPE.sub(lambda escape: _MOSES_ESCAPES[escape[0]], text)
    nbest.add(number, Translation(text, _finite(score), _moses_features(features)))


def _read_fairseq(line: str, nbest: NbestFile) -> None:
    """An S line has a source, an H line a translation, and a D line the same one detokenised."""
    match = _FAIRSEQ.fullmatch(line)
    if match is None:
        if _FAIRSEQ_START.match(line):
            raise ValueError("expected a tab after the sentence number")
        return  # its log goes to the same stream
    kind, written_number, rest = match.groups()
    number = _sentence_number(written_number)
    if kind == "S":
        nbest.sources[number] = join_subwords(rest)
    elif kind in "HD":
        written_score, _, subwords = rest.partition("\t")
        text = join_subwords(subwords)
        score = _finite(written_score)
        earlier = nbest.lists.get(number)
        if kind == "D" and earlier and _NOT_DETOKENISED in earlier[-1].features:
            earlier.pop()
        features = {_NOT_DETOKENISED: 0.0} if kind == "H" else {}
        nbest.add(number, Translation(text, score, features))


def _json_translation(item: Any) -> Translation:
    """Read one item of a JSON list, which is an object or just a text."""
    if not isinstance(item, dict):
        item = {"text": item}
    text = item.get("text")
    written_features = item.get("features", {})
    if not isinstance(text, str) or not isinstance(written_features, dict):
        raise ValueError('a translation needs a string "text"; its "features" are an object')
    features = {"_".join(name.split()): _finite(value) for name, value in written_features.items()}
    score = _finite(item.get("score", 0))
    text = text.encode(errors="replace").decode()  # JSON can hold half a surrogate pair
    one_line = " ".join(text.splitlines())
    return Translation(one_line, score, features, exact_match=item.get("exact_match") is True)


def _read_json(line: str, nbest: NbestFile) -> None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        raise ValueError("not JSON") from None
    if not isinstance(record, dict):
        raise ValueError("expected a JSON object")
    number = _sentence_number(record.get("id", len(nbest.lists)))
    items = record.get("nbest", [record])  # with no list, the record is itself one translation
    if not isinstance(items, list) or not isinstance(record.get("source", ""), str):
        raise ValueError('"nbest" must be a list, and "source" a string')
    nbest.lists.setdefault(number, [])
    if "source" in record:
        nbest.sources[number] = record["source"]
    for item in items:
        nbest.add(number, _json_translation(item))


def read_nbest(lines: Sequence[str], name: str) -> NbestFile:
    """Read the lines of a file in any of the three formats."""
    first = next((line for line in lines if line.strip()), "")
    if first.lstrip().startswith("{"):
        read_line = _read_json
    elif any(map(_FAIRSEQ.match, lines)):
        read_line = _read_fairseq
    else:
        read_line = _read_moses

    nbest = NbestFile()
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            read_line(line, nbest)
        except ValueError as error:
            raise EbmtError(f"{name}, line {number}: {error}") from None
    if not nbest.lists:
        raise EbmtError(f"{name} is empty: it has no n-best entry")
    if read_line is _read_fairseq:
        for options in nbest.lists.values():
            for option in options:
                option.features.pop(_NOT_DETOKENISED, None)
    return nbest
