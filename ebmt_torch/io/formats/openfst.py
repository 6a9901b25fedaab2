"""Reading and writing OpenFst's text form of a weighted automaton.

A line is an arc, `source target input output [weight]`, or a final state, `state [weight]`. That is
a transducer. An acceptor's arcs have one label in place of the two. The first line's state is the
start. A label is a word, or a number. OpenFst keeps the number 0 for the empty label, so a file's
numbers may be ours plus an `offset`.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import lines_of, read_lines

EPSILON = -1  # the label of an arc that writes nothing
_EMPTY_SYMBOLS = ("<eps>", "<epsilon>")
_COLUMN = re.compile(r"[^ \t]+")  # in `0 1  cat`: 0, 1 and cat
_NUMBER = re.compile(r"[0-9]{1,10}")  # such as 42
_BLANK = re.compile(r"[ \t\r\n]")  # as in `ice cream`, which would be two columns


class _Line(NamedTuple):
    place: str  # for messages, as in `a.fst, line 3`
    columns: list[str]


@dataclass
class Automaton:
    """A weighted automaton that starts at state 0. A score is minus OpenFst's weight."""

    arcs: list[tuple[Any, ...]]  # source, target, label and score
    finals: list[tuple[Any, ...]]  # state and score


def _lines(text: str | Path, number: int) -> list[_Line]:
    """Give the lines that are not blank, of a file or of the string with this number."""
    if isinstance(text, Path):
        name = str(text)
        lines = read_lines(text)
    elif isinstance(text, str):
        name = f"text {number}"
        lines = lines_of(text, name)
    else:
        raise EbmtError(f"text {number} must be a string or a Path, not a {type(text).__name__}")
    filled = []
    for line_number, line in enumerate(lines, 1):
        columns = _COLUMN.findall(line)
        if columns:
            filled.append(_Line(f"{name}, line {line_number}", columns))
    return filled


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
    """Read the weight that is left at the end of a line, as a score. With none, the score is 0."""
    if len(columns) > 1 or not all(map(_is_weight, columns)):
        raise EbmtError(f"{place}: expected one number as the weight, not {' '.join(columns)!r}")
    return -float(columns[0]) if columns else 0.0


def _are_acceptors(lines: Sequence[_Line]) -> bool:
    """Tell acceptors from transducers by the columns of their arcs."""
    widths = {len(line.columns) for line in lines}
    if 3 in widths:
        return True
    if 5 in widths or 4 not in widths:
        return False
    # Four columns are either an acceptor's arc with a weight, or a transducer's without one.
    arcs = [line for line in lines if len(line.columns) == 4]
    third_column = [arc.columns[2] for arc in arcs]
    fourth_column = [arc.columns[3] for arc in arcs]
    if third_column == fourth_column or not all(map(_is_weight, fourth_column)):
        return False
    if not all(map(_NUMBER.fullmatch, fourth_column)):  # such as 0.5, which is no label
        return True
    raise EbmtError(
        f"{arcs[0].place}: the fourth column may be a weight or an output label; give "
        "acceptor=True or acceptor=False"
    )


def _word_labels(words: Sequence[str], symbols: Sequence[str]) -> dict[str, int]:
    labels = {word: label for label, word in enumerate(symbols)}
    labels |= dict.fromkeys(_EMPTY_SYMBOLS, EPSILON)
    for word in words:
        if word not in labels:
            raise EbmtError(f"the label {word!r} is not among the symbols")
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
    r"""Read an automaton from each string or file. Also give the symbols, if the labels are words.

    Of a transducer, the output labels are kept.

    >>> read_automata(["0 1 cat 0.5\n1"], symbols=None, acceptor=None, offset=0)
    ([Automaton(arcs=[(0, 1, 0, -0.5)], finals=[(1, 0.0)])], ['cat'])
    """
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

    arc_labels = (line.columns[label_column] for line in all_lines if len(line.columns) > 2)
    words = list(dict.fromkeys(arc_labels))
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
    start = _state(lines[0].columns[0], lines[0].place) if lines else 0
    swapped = {start: 0, 0: start}  # so that the start becomes state 0
    for place, columns in lines:
        source = _state(columns[0], place)
        source = swapped.get(source, source)
        if len(columns) <= 2:
            finals[source] = _score(columns[1:], place)  # as in OpenFst, the last such line holds
            continue
        target = _state(columns[1], place)
        target = swapped.get(target, target)
        label = labels[columns[label_column]]
        score = _score(columns[label_column + 1 :], place)
        arcs.append((source, target, label, score))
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
    if score == -math.inf:
        return "Infinity"
    weight = 0 - score  # `-score` would write 0 as -0
    return f"{weight:.9g}"  # enough digits for float32


def write_automaton(automaton: Automaton, symbols: Sequence[str] | None, offset: int) -> str:
    """Write a transducer whose two labels are equal, which `fstcompile` reads with no option."""
    lines_of_state: dict[int, list[str]] = {}
    for source, target, label, score in automaton.arcs:
        word = _written_label(label, symbols, offset)
        line = f"{source}\t{target}\t{word}\t{word}\t{_weight(score)}\n"
        lines_of_state.setdefault(source, []).append(line)
    for state, score in automaton.finals:
        lines_of_state.setdefault(state, []).append(f"{state}\t{_weight(score)}\n")
    if 0 not in lines_of_state:  # no path leaves the start, but the first line must name it
        lines_of_state[0] = ["0\tInfinity\n"]
    return "".join(line for state in sorted(lines_of_state) for line in lines_of_state[state])
