r"""The ARPA text format for n-gram language models.

A file first declares its counts, as in `ngram 2=150`. Then it has a section for each order, headed
`\2-grams:` and so on. A line there is a log probability, the words, and perhaps a back-off weight,
which is added when a longer n-gram that starts with those words is missing.
"""

import math
import re
from collections import Counter
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.writing import atomic_write_text

Arpa = dict[tuple[str, ...], tuple[float, float]]  # n-gram: log10 probability, log10 back-off

_DECLARATION = re.compile(r"ngram\s+(\d{1,2})\s*=\s*(\d{1,15})")  # `ngram 2=150`
_SECTION = re.compile(r"\\(\d{1,2})-grams:")  # `\2-grams:`
_FIELD = re.compile(r"[^ \t]+")  # in `-1.5 the cat`: -1.5, the and cat
_LOG_ZERO = -99.0  # how ARPA files write a probability of 0


def _weights(fields: list[str], order: int) -> tuple[float, float]:
    """Give the log probability and the back-off weight of a line, or raise ValueError."""
    has_backoff = len(fields) == order + 2
    if not has_backoff and len(fields) != order + 1:
        raise ValueError
    log_prob = float(fields[0])
    backoff = float(fields[-1]) if has_backoff else 0.0
    if not (log_prob < math.inf and backoff < math.inf):  # this refuses NaN too
        raise ValueError
    return max(log_prob, _LOG_ZERO), max(backoff, _LOG_ZERO)


def read_arpa(path: str | Path, encoding: str | None = None) -> Arpa:
    """Read all the n-grams of a file, and check that they are as many as it declares."""
    arpa: Arpa = {}
    declared: Counter[int] = Counter()
    order = 0  # of the current section; 0 before the first
    for number, raw in enumerate(read_lines(path, encoding), 1):
        line = raw.strip(" \t")
        if section := _SECTION.fullmatch(line):
            order = int(section[1])
        elif line == "\\end\\":
            break
        elif order == 0:
            declaration = _DECLARATION.fullmatch(line)
            if declaration:
                declared[int(declaration[1])] = int(declaration[2])
        elif line:
            fields = _FIELD.findall(line)
            ngram = tuple(fields[1 : order + 1])
            try:
                arpa[ngram] = _weights(fields, order)
            except ValueError:
                raise EbmtError(f"{path}, line {number}: not an ARPA {order}-gram entry") from None
    if not arpa:
        raise EbmtError(f"{path} is not an ARPA file: it has no n-gram sections")
    counts = Counter(map(len, arpa))
    if counts != declared:
        raise EbmtError(f"{path} declares n-gram counts {dict(declared)} but holds {dict(counts)}")
    return arpa


def write_arpa(arpa: Arpa, path: str | Path) -> None:
    """Write an ARPA file. `arpa` must list shorter n-grams first."""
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
