"""The columns and templates that the clause tagger reads: the paper's, and ours.

The tagger is a CRF that finds Chinese relative clauses, after the paper of Wang, Chang and Yu. Such
a clause is a body, 的 and a noun: 妈妈 写 的 书 is "mother", "write", "that", "book".

As in CRF++, a sentence is a table with a row for each word, and a *template* names some cells
around a word. Their values together are one feature. At 写, the template "word-1 pos" gives the
feature (妈妈, v): the word before is "mother", and this one is a verb.

Most of our columns say what lies between a word and the nearest 的, as that may be far outside a
window of five words. A *unit* is a stretch between pauses, such as commas. A `Token` is a word and
its part of speech.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ebmt_torch.components.clauses.marks import (
    DE,
    OTHER,
    PAUSE,
    VERB,
    Token,
    grammar_marks,
    main_verb,
    units,
    word_class,
)
from ebmt_torch.io.formats.templates import Table, Templates

# The paper has only the first three.
_COLUMNS = [
    "word",
    "pos",  # its part of speech
    "mark",  # H, D or C for the verb, the 的 and the noun of what may be a clause; or else O
    "class",  # verb, noun, pause and so on
    "first",  # its first character
    "last",
    "loose_mark",  # the mark, if one verb in a unit is enough
    # Looking right as far as the next 的:
    "to_de",  # the distance to it
    "verbs_ahead",
    "pauses_ahead",
    "before_de",  # the part of speech before that 的
    "after_de",
    "head_noun",  # the word after it
    "path_ahead",  # the word classes on the way
    # Looking left as far as the previous 的:
    "from_de",
    "verbs_behind",
    "pauses_behind",
    "before_last_de",  # the part of speech before that 的
    "verb_before_de",  # whether its unit has a verb before it
    "path_behind",
    # The fields of `_UnitColumns`:
    "next_verb",
    "last_verb",
    "unit_verbs_left",
    "unit_verbs_right",
    "finite",
    "verb_end",
]
# A template is a list of columns, each with an offset from the word unless that is 0. Its text is
# hashed into the features' keys, so even a change of its spaces would spoil trained models.
_PUBLISHED = [
    *("word-2", "word-1", "word+0", "word+1", "word+2"),
    *("pos-2", "pos-1", "pos+0", "pos+1", "pos+2"),
    *("mark-2", "mark-1", "mark+0", "mark+1", "mark+2"),
    "mark pos",
]
_AHEAD = "verbs_ahead pauses_ahead"
_BEHIND = "verbs_behind pauses_behind verb_before_de"
_OURS = [
    # The word and its neighbours. The empty template is the bias.
    *("", "first", "last", "last pos", "last-1", "last+1", "loose_mark", "loose_mark pos"),
    *("pos-2 pos-1", "pos-1 pos", "pos pos+1", "pos+1 pos+2", "pos-1 pos pos+1"),
    *("word-1 pos", "pos-1 word", "word pos+1", "pos word+1", "class-1 class class+1"),
    # Whether a clause starts here.
    *(f"{_AHEAD} {x}" for x in ("", "pos", "pos-1", "word", "word-1", "pos-1 pos", "to_de")),
    *(f"{_AHEAD} class-1 {x}" for x in ("unit_verbs_left", "unit_verbs_right", "before_de")),
    *("path_ahead", "path_ahead pos-1", "path_ahead word-1", "path_ahead unit_verbs_left"),
    *("before_de", "after_de", "head_noun", "before_de after_de verbs_ahead"),
    *("next_verb verbs_ahead", "next_verb class-1 class", "last_verb verbs_ahead class-1"),
    # Whether one ends here.
    *(f"{_BEHIND} {x}" for x in ("", "pos", "pos+1", "pos pos+1", "word+1", "from_de")),
    *("path_behind class+1", "path_behind pos+1", "before_last_de verbs_behind"),
    # Which of a unit's verbs is the main one.
    *("unit_verbs_left unit_verbs_right class", "unit_verbs_right class class+1 verbs_behind"),
    *("finite verbs_ahead class", "finite verbs_ahead class-1 class", "finite mark"),
    *("finite verbs_behind class", "verb_end", "verb_end class", "verb_end verbs_ahead"),
]


def _cell(term: str) -> tuple[int, int]:
    """The offset from the word, and the number of the column.

    >>> _cell("pos-2"), _cell("word")
    ((-2, 1), (0, 0))
    """
    column = term.rstrip("+-012")
    offset = term.removeprefix(column)
    return int(offset) if offset else 0, _COLUMNS.index(column)


def _templates(names: Sequence[str]) -> Templates:
    """A template such as "word-1 pos" joins the previous word to this part of speech."""
    cells = {}
    for name in names:
        cells[name] = [_cell(term) for term in name.split()]
    return Templates(cells, transitions=True)


TEMPLATES = {"paper": _templates(_PUBLISHED), "full": _templates(_PUBLISHED + _OURS)}


class _WayToDe(NamedTuple):
    """What lies between a word and the nearest 的 on one side. The word itself is counted in."""

    de: int  # where that 的 is; -1 if there is none
    distance: str
    verbs: str  # how many, up to 3
    pauses: str  # how many, up to 2
    path: str  # the word classes on the way, each run of one class once; or "far"


_NO_DE = _WayToDe(de=-1, distance="", verbs="", pauses="", path="far")


def _distance_class(distance: int) -> int:
    """-1 to -3 for the distances 1 to 3, then 3 for 4 to 7, 4 for 8 to 15, and so on."""
    return distance.bit_length() if distance > 3 else -distance


def _ways_back_to_de(tokens: Sequence[Token], classes: Sequence[str]) -> list[_WayToDe]:
    """For each word, what lies between it and the last 的 before it."""
    ways = []
    de = -1
    verbs = 0
    pauses = 0
    path = [""]
    for place, ((_, pos), kind) in enumerate(zip(tokens, classes, strict=True)):
        if kind == VERB:
            verbs += 1
        elif kind == PAUSE:
            pauses += 1
        step = pos if kind == OTHER else kind
        if step != path[-1]:
            path.append(step)
        if de < 0:
            ways.append(_NO_DE)
        else:
            way = _WayToDe(
                de=de,
                distance=str(_distance_class(place - de)),
                verbs=str(min(verbs, 3)),
                pauses=str(min(pauses, 2)),
                path=" ".join(path) if len(path) < 6 else "far",
            )
            ways.append(way)
        if kind == DE:
            de = place
            verbs = 0
            pauses = 0
            path = [""]
    return ways


class _UnitColumns(NamedTuple):
    """What the verbs of its unit say about a word."""

    next_verb: str  # the nearest on the right, or the word itself
    last_verb: str  # the nearest on the left
    verbs_left: str  # how many, up to 2
    verbs_right: str  # how many, up to 3
    finite: str  # for a word after the main verb: how many verbs follow that verb, up to 2
    verb_end: str  # how the body before the next 的 ends


def _body_ending(
    tokens: Sequence[Token], classes: Sequence[str], verbs: Sequence[int], start: int
) -> str:
    """The last character of the verb before the next 的, and up to three classes between them."""
    if DE not in classes[start:]:
        return ""
    de = classes.index(DE, start)
    earlier_verbs = [verb for verb in verbs if verb < de]
    if not earlier_verbs:
        return ""
    last_verb = earlier_verbs[-1]
    word, _ = tokens[last_verb]
    between = classes[last_verb + 1 : de]
    return word[-1] + " ".join(between[:3])


def _unit_columns(tokens: Sequence[Token], classes: Sequence[str]) -> list[_UnitColumns]:
    """The columns of each word of one unit."""
    words = [word for word, _ in tokens]
    verbs = [place for place, kind in enumerate(classes) if kind == VERB]
    main = main_verb(tokens)
    rows = []
    for place in range(len(tokens)):
        left = [verb for verb in verbs if verb < place]
        right = [verb for verb in verbs if verb >= place]
        finite = ""
        if main is not None and main < place:
            verbs_after_main = sum(verb > main for verb in verbs)
            finite = str(min(verbs_after_main, 2))
        row = _UnitColumns(
            next_verb=words[right[0]] if right else "",
            last_verb=words[left[-1]] if left else "",
            verbs_left=str(min(len(left), 2)),
            verbs_right=str(min(len(right), 3)),
            finite=finite,
            verb_end=_body_ending(tokens, classes, verbs, place),
        )
        rows.append(row)
    return rows


def feature_table(tokens: Sequence[Token], feature_set: str) -> Table:
    """A row for each word, with the columns that TEMPLATES[feature_set] reads.

    >>> feature_table([("书", "n")], "paper")
    [('书', 'n', 'O')]
    """
    unit_spans = units(tokens)
    marks = []
    for start, end in unit_spans:
        marks += grammar_marks(tokens[start:end])
    if feature_set == "paper":
        return [(word, pos, mark) for (word, pos), mark in zip(tokens, marks, strict=True)]

    classes = [word_class(word, pos) for word, pos in tokens]
    loose_marks = []
    unit_columns = []
    for start, end in unit_spans:
        loose_marks += grammar_marks(tokens[start:end], least_verbs=1)
        unit_columns += _unit_columns(tokens[start:end], classes[start:end])
    ways_behind = _ways_back_to_de(tokens, classes)
    # Looking back in the reversed sentence is looking ahead. Its `de` counts from the end.
    ways_ahead = _ways_back_to_de(tokens[::-1], classes[::-1])[::-1]

    def pos_at(place: int) -> str:
        return tokens[place][1] if 0 <= place < len(tokens) else ""

    rows = []
    for place, (word, pos) in enumerate(tokens):
        ahead = ways_ahead[place]
        behind = ways_behind[place]
        next_de = place if word == DE else len(tokens) - 1 - ahead.de  # past the end, if none
        before_de = pos_at(next_de - 1) if next_de < len(tokens) else ""
        head_noun = tokens[next_de + 1][0] if next_de + 1 < len(tokens) else ""
        verb_before_de = behind.de > 0 and unit_columns[behind.de].verbs_left != "0"
        row = (  # in the order of _COLUMNS
            word,
            pos,
            marks[place],
            classes[place],
            word[0],
            word[-1],
            loose_marks[place],
            ahead.distance,
            ahead.verbs,
            ahead.pauses,
            before_de,
            pos_at(next_de + 1),
            head_noun,
            ahead.path,
            behind.distance,
            behind.verbs,
            behind.pauses,
            pos_at(behind.de - 1),
            str(verb_before_de),
            behind.path,
            *unit_columns[place],
        )
        rows.append(row)
    return rows
