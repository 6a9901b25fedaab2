"""N-best lists: Moses' format, fairseq's output, and JSON Lines."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.limits import MAX_LINES
from ebmt_torch.text.segmenters import join_subwords

_ESCAPES = {"&amp;": "&", "&#124;": "|", "&lt;": "<", "&gt;": ">", "&apos;": "'", "&quot;": '"'}
_ESCAPES |= {"&#91;": "[", "&#93;": "]"}
_ESCAPE = re.compile("|".join(_ESCAPES))
_SEGMENT_MARK = re.compile(r" \|[0-9]+-[0-9]+\|(?= |$)")
_BETWEEN = re.compile(r"(?:\s+[0-9]+-[0-9]+)+\s*|\s*WordScores=.*")  # Marian's, after the text
_FAIRSEQ = re.compile(r"([STHDPAWEI])-([0-9]{1,9})\t(.*)", re.DOTALL)


@dataclass(frozen=True)
class Translation:
    """One entry of an n-best list. A stored translation has no features, and scores 0."""

    text: str
    score: float = 0.0
    features: dict[str, float] = field(default_factory=dict)
    exact_match: bool = False
    doubts: tuple[str, ...] = ()  # why it may not say what its source says


@dataclass
class NbestFile:
    """The lists of a file, by sentence number from 0. Only some formats hold the sources."""

    lists: dict[int, list[Translation]] = field(default_factory=dict)
    sources: dict[int, str] = field(default_factory=dict)

    def add(self, number: Any, option: Translation) -> None:
        self.lists.setdefault(_sentence_number(number), []).append(option)


def format_moses(number: int, options: Sequence[Translation]) -> Iterator[str]:
    for option in options:
        text = option.text.replace("&", "&amp;").replace("|", "&#124;")
        features = " ".join(f"{name}= {value:.6g}" for name, value in option.features.items())
        yield f"{number} ||| {text} ||| {features} ||| {option.score:.6g}"


def _sentence_number(value: Any) -> int:
    if not re.fullmatch("[0-9]{1,9}", str(value).strip()) or int(value) >= MAX_LINES:
        raise ValueError(f"{str(value)[:20]!r} is not a sentence number")
    return int(value)


def _finite(value: Any) -> float:
    try:
        if math.isfinite(number := float(value)) and abs(number) < 1e30:
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{str(value)[:20]!r} is not a finite number")


def _moses_features(text: str) -> dict[str, float]:
    """`tm: 1 2` gives tm and tm_1. cdec's `tm=1` is read too."""
    features = {}
    name = "feature"
    count = 0
    for token in text.replace("=", "= ").split():
        if token[-1] in ":=":
            name = token[:-1]
            count = 0
        else:
            features[f"{name}_{count}" if count else name] = _finite(token)
            count += 1
    return features


def _read_moses(line: str, found: NbestFile) -> None:
    number, *fields = line.split("|||")
    while len(fields) > 3 and re.fullmatch(r"(?:\s*[0-9]+[-=][-=,0-9]+)*\s*", fields[-1]):
        fields.pop()  # word or phrase alignments
    while len(fields) > 3 and _BETWEEN.fullmatch(fields[-3]):
        del fields[-3]
    if len(fields) < 3:
        raise ValueError("expected number ||| text ||| features ||| score")
    text = _SEGMENT_MARK.sub("", "|||".join(fields[:-2])).strip()
    text = _ESCAPE.sub(lambda match: _ESCAPES[match[0]], text)
    found.add(number, Translation(text, _finite(fields[-1]), _moses_features(fields[-2])))


def _read_fairseq(line: str, found: NbestFile) -> None:
    if not (match := _FAIRSEQ.fullmatch(line)):
        if re.match("[SHD]-[0-9]", line):
            raise ValueError("expected a tab after the sentence number")
        return  # its log goes to the same stream
    kind = match[1]
    number = _sentence_number(match[2])
    rest = match[3]
    if kind == "S":
        found.sources[number] = join_subwords(rest)
    elif kind in "HD":
        score, _, text = rest.partition("\t")
        option = Translation(join_subwords(text), _finite(score))
        earlier = found.lists.get(number)
        if kind == "D" and earlier and earlier[-1].features:
            earlier.pop()  # the same hypothesis, before it was detokenised
        found.add(number, Translation(option.text, option.score, {"raw": 0} if kind == "H" else {}))


def _read_json(line: str, found: NbestFile) -> None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        raise ValueError("not JSON") from None
    if not isinstance(record, dict):
        raise ValueError("expected a JSON object")
    number = _sentence_number(record.get("id", len(found.lists)))
    options = record.get("nbest", [record])
    if not isinstance(options, list) or not isinstance(record.get("source", ""), str):
        raise ValueError('"nbest" must be a list, and "source" a string')
    found.lists.setdefault(number, [])
    if "source" in record:
        found.sources[number] = record["source"]
    for option in options:
        option = option if isinstance(option, dict) else {"text": option}
        text = option.get("text")
        features = option.get("features", {})
        if not isinstance(text, str) or not isinstance(features, dict):
            raise ValueError('a translation needs a string "text"; its "features" are an object')
        values = {"_".join(name.split()): _finite(value) for name, value in features.items()}
        score = _finite(option.get("score", 0))
        stored = option.get("exact_match") is True
        text = " ".join(text.encode(errors="replace").decode().splitlines())
        found.add(number, Translation(text, score, values, stored))


def read_nbest(lines: Sequence[str], name: str) -> NbestFile:
    first = next((line for line in lines if line.strip()), "")
    found = NbestFile()
    read = _read_json if first.lstrip().startswith("{") else _read_moses
    if read is _read_moses and any(map(_FAIRSEQ.match, lines)):
        read = _read_fairseq
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                read(line, found)
        except ValueError as error:
            raise EbmtError(f"{name}, line {number}: {error}") from None
    if not found.lists:
        raise EbmtError(f"{name} is empty: it has no n-best entry")
    for options in found.lists.values() if read is _read_fairseq else ():
        for option in options:
            option.features.clear()
    return found
