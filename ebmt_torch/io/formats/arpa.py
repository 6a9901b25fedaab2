"""The ARPA text format for n-gram models."""

import math
import re
from collections import Counter
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.writing import atomic_write_text

Arpa = dict[tuple[str, ...], tuple[float, float]]  # n-gram: log10 probability, log10 back-off

_DECLARATION = re.compile(r"ngram\s+(\d{1,2})\s*=\s*(\d{1,15})")
_SECTION = re.compile(r"\\(\d{1,2})-grams:")
_FIELD = re.compile(r"[^ \t]+")
_LOG_ZERO = -99.0  # how ARPA files write a probability of 0


def _entry(fields: list[str], order: int) -> tuple[float, float]:
    if len(fields) - order not in (1, 2):
        raise ValueError
    values = float(fields[0]), float(fields[-1]) if len(fields) == order + 2 else 0.0
    if not all(value < math.inf for value in values):
        raise ValueError
    return max(values[0], _LOG_ZERO), max(values[1], _LOG_ZERO)


def read_arpa(path: str | Path, encoding: str | None = None) -> Arpa:
    arpa: Arpa = {}
    declared: Counter[int] = Counter()
    order = 0
    for number, raw in enumerate(read_lines(path, encoding), 1):
        line = raw.strip(" \t")
        if section := _SECTION.fullmatch(line):
            order = int(section[1])
        elif not order and (declaration := _DECLARATION.fullmatch(line)):
            declared[int(declaration[1])] = int(declaration[2])
        elif line == "\\end\\":
            break
        elif order and line:
            fields = _FIELD.findall(line)
            try:
                arpa[tuple(fields[1 : order + 1])] = _entry(fields, order)
            except ValueError:
                raise EbmtError(f"{path}, line {number}: not an ARPA {order}-gram entry") from None
    if not arpa:
        raise EbmtError(f"{path} is not an ARPA file: it has no n-gram sections")
    if (found := Counter(map(len, arpa))) != declared:
        raise EbmtError(f"{path} declares n-gram counts {dict(declared)} but holds {dict(found)}")
    return arpa


def write_arpa(arpa: Arpa, path: str | Path) -> None:
    """`arpa` must list shorter n-grams first."""
    counts = Counter(map(len, arpa))
    highest = max(counts)
    order = 0
    with atomic_write_text(path) as stream:
        stream.write("\\data\\\n")
        stream.writelines(f"ngram {length}={count}\n" for length, count in counts.items())
        for ngram, (log_prob, backoff) in arpa.items():
            if len(ngram) > order:
                order = len(ngram)
                stream.write(f"\n\\{order}-grams:\n")
            ending = f"\t{backoff:.7g}\n" if order < highest else "\n"
            stream.write(f"{log_prob:.7g}\t{' '.join(ngram)}{ending}")
        stream.write("\n\\end\\\n")
