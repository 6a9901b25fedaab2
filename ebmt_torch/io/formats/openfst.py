"""OpenFst's text form of a weighted automaton.

A line is an arc, `source target input output [weight]`, or a final state, `state [weight]`. An
acceptor's arcs have one label in place of the two. The first line's state is the start.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import lines_of, read_lines

EPSILON = -1  # the label of an arc that writes nothing
_EMPTY_SYMBOLS = ("<eps>", "<epsilon>")
_COLUMN = re.compile(r"[^ \t]+")  # in `0 1  cat`: 0, 1 and cat
_NUMBER = re.compile(r"[0-9]{1,10}")  # such as 42
_BLANK = re.compile(r"[ \t\r\n]")  # as in `ice cream`, which would be two columns

_Line = tuple[str, list[str]]  # where it stands, and its columns


@dataclass
class Automaton:
    """It starts at state 0. A score is minus OpenFst's weight."""

    arcs: list[tuple[Any, ...]]  # source, target, label and score
    finals: list[tuple[Any, ...]]  # state and score


def _lines(text: str | Path, number: int) -> list[_Line]:
    if isinstance(text, Path):
        name = str(text)
        lines = read_lines(text)
    elif isinstance(text, str):
        name = f"text {number}"
        lines = lines_of(text, name)
    else:
        raise EbmtError(f"text {number} must be a string or a Path, not a {type(text).__name__}")
    rows = ((f"{name}, line {at}", _COLUMN.findall(line)) for at, line in enumerate(lines, 1))
    return [(place, columns) for place, columns in rows if columns]


def _state(column: str, place: str) -> int:
    if not _NUMBER.fullmatch(column):
        raise EbmtError(f"{place}: {column!r} is no number of a state; give a file as a Path")
    return int(column)


def _is_weight(column: str) -> bool:
    try:
        return float(column) > -math.inf
    except ValueError:
        return False


def _score(columns: list[str], place: str) -> float:
    """For the one column that is left of a line, or for none."""
    if len(columns) > 1 or not all(map(_is_weight, columns)):
        raise EbmtError(f"{place}: expected one number as the weight, not {' '.join(columns)!r}")
    return -float(columns[0]) if columns else 0.0


def _are_acceptors(lines: Sequence[_Line]) -> bool:
    """Four columns are either an acceptor's arc with a weight, or a transducer's without one."""
    widths = {len(columns) for _, columns in lines}
    if 3 in widths or 5 in widths or 4 not in widths:
        return 3 in widths
    arcs = [(place, columns) for place, columns in lines if len(columns) == 4]
    if all(columns[2] == columns[3] for _, columns in arcs):
        return False
    if not all(_is_weight(columns[3]) for _, columns in arcs):
        return False
    if not all(_NUMBER.fullmatch(columns[3]) for _, columns in arcs):
        return True
    raise EbmtError(
        f"{arcs[0][0]}: the fourth column may be a weight or an output label; give acceptor=True "
        "or acceptor=False"
    )


def _word_labels(words: Sequence[str], symbols: Sequence[str]) -> dict[str, int]:
    labels = {word: label for label, word in enumerate(symbols)}
    labels |= dict.fromkeys(_EMPTY_SYMBOLS, EPSILON)
    if missing := [word for word in words if word not in labels]:
        raise EbmtError(f"the label {missing[0]!r} is not among the symbols")
    return labels


def _number_label(word: str, offset: int) -> int:
    if int(word) == 0:
        return EPSILON
    if int(word) < offset:
        raise EbmtError(f"the label {word} is less than the offset, which is {offset}")
    return int(word) - offset


def read_automata(
    texts: Sequence[str | Path], symbols: Sequence[str] | None, acceptor: bool | None, offset: int
) -> tuple[list[Automaton], Sequence[str] | None]:
    """Also returns the symbols, if the labels are words."""
    if isinstance(texts, str | Path):
        raise EbmtError("pass a list, with a text or a Path for each lattice")
    files = [_lines(text, number) for number, text in enumerate(texts)]
    all_lines = [line for lines in files for line in lines]
    if acceptor is None:
        acceptor = _are_acceptors(all_lines)
    label_column = 2 if acceptor else 3
    for place, columns in all_lines:
        if 2 < len(columns) <= label_column:
            raise EbmtError(f"{place}: an arc has one label, as in an acceptor; give acceptor=True")

    words = list(dict.fromkeys(x[label_column] for _, x in all_lines if len(x) > 2))
    if symbols is None and not all(map(_NUMBER.fullmatch, words)):
        symbols = [word for word in words if word not in _EMPTY_SYMBOLS]
    if symbols is None:
        labels = {word: _number_label(word, offset) for word in words}
    else:
        labels = _word_labels(words, symbols)
    return [_automaton(lines, label_column, labels) for lines in files], symbols


def _automaton(lines: Sequence[_Line], label_column: int, labels: dict[str, int]) -> Automaton:
    arcs = []
    finals = {}
    start = _state(lines[0][1][0], lines[0][0]) if lines else 0
    swapped = {start: 0, 0: start}
    for place, columns in lines:
        source = _state(columns[0], place)
        source = swapped.get(source, source)
        if len(columns) <= 2:
            finals[source] = _score(columns[1:], place)  # as in OpenFst, the last such line holds
            continue
        target = _state(columns[1], place)
        score = _score(columns[label_column + 1 :], place)
        arcs.append((source, swapped.get(target, target), labels[columns[label_column]], score))
    return Automaton(arcs, list(finals.items()))


def _written_label(label: int, symbols: Sequence[str] | None, offset: int) -> str:
    if label == EPSILON:
        return "0" if symbols is None else _EMPTY_SYMBOLS[0]
    if symbols is None:
        if label + offset < 1:
            raise EbmtError(
                f"OpenFst would read the label {label} as empty; give offset=1, or symbols"
            )
        return str(label + offset)
    if label >= len(symbols):
        raise EbmtError(f"there is the label {label}, but there are only {len(symbols)} symbols")
    word = symbols[label]
    if not word or word in _EMPTY_SYMBOLS or _BLANK.search(word):
        raise EbmtError(f"OpenFst cannot hold the symbol {word!r}; write numbers instead")
    return word


def _weight(score: float) -> str:
    return "Infinity" if score == -math.inf else f"{0 - score:.9g}"  # enough digits for float32


def write_automaton(automaton: Automaton, symbols: Sequence[str] | None, offset: int) -> str:
    """As a transducer whose two labels are equal, which `fstcompile` reads with no option."""
    lines = []
    for source, target, label, score in automaton.arcs:
        word = _written_label(label, symbols, offset)
        lines.append((source, f"{source}\t{target}\t{word}\t{word}\t{_weight(score)}\n"))
    lines += [(state, f"{state}\t{_weight(score)}\n") for state, score in automaton.finals]
    lines.sort(key=lambda line: line[0])
    if not lines or lines[0][0] != 0:  # no path leaves the start, but the first line must name it
        lines.insert(0, (0, "0\tInfinity\n"))
    return "".join(text for _, text in lines)
