"""The columns and templates that the clause tagger reads: the paper's, and ours."""

from collections.abc import Sequence

from ebmt_torch.components.clauses.marks import (
    DE,
    PAUSE,
    VERB,
    Token,
    grammar_marks,
    main_verb,
    units,
    word_class,
)
from ebmt_torch.io.formats.templates import Table, Templates

_COLUMNS = [
    *("word", "pos", "mark", "class", "first", "last", "loose_mark"),
    # Looking right as far as the next 的, and then left as far as the previous one:
    *("to_de", "verbs_ahead", "pauses_ahead", "before_de", "after_de", "head_noun", "path_ahead"),
    *(
        "from_de",
        "verbs_behind",
        "pauses_behind",
        "before_last_de",
        "verb_before_de",
        "path_behind",
    ),
    *("next_verb", "last_verb", "unit_verbs_left", "unit_verbs_right", "finite", "verb_end"),
]
_WINDOW = range(-2, 3)
_PUBLISHED = [f"{name}{at:+d}" for name in ("word", "pos", "mark") for at in _WINDOW] + ["mark pos"]
_AHEAD = "verbs_ahead pauses_ahead"
_BEHIND = "verbs_behind pauses_behind verb_before_de"
_OURS = [
    *("", "first", "last", "last pos", "last-1", "last+1", "loose_mark", "loose_mark pos"),
    *("pos-2 pos-1", "pos-1 pos", "pos pos+1", "pos+1 pos+2", "pos-1 pos pos+1"),
    *("word-1 pos", "pos-1 word", "word pos+1", "pos word+1", "class-1 class class+1"),
    *(f"{_AHEAD} {x}" for x in ("", "pos", "pos-1", "word", "word-1", "pos-1 pos", "to_de")),
    *(f"{_AHEAD} class-1 {x}" for x in ("unit_verbs_left", "unit_verbs_right", "before_de")),
    *("path_ahead", "path_ahead pos-1", "path_ahead word-1", "path_ahead unit_verbs_left"),
    *("before_de", "after_de", "head_noun", "before_de after_de verbs_ahead"),
    *("next_verb verbs_ahead", "next_verb class-1 class", "last_verb verbs_ahead class-1"),
    *(f"{_BEHIND} {x}" for x in ("", "pos", "pos+1", "pos pos+1", "word+1", "from_de")),
    *("path_behind class+1", "path_behind pos+1", "before_last_de verbs_behind"),
    *("unit_verbs_left unit_verbs_right class", "unit_verbs_right class class+1 verbs_behind"),
    *("finite verbs_ahead class", "finite verbs_ahead class-1 class", "finite mark"),
    *("finite verbs_behind class", "verb_end", "verb_end class", "verb_end verbs_ahead"),
]


def _templates(features: Sequence[str]) -> Templates:
    """A feature such as "word-1 pos" joins the previous word to this part of speech."""

    def cell(term: str) -> tuple[int, int]:
        name = term.rstrip("+-012")
        return int(term.removeprefix(name) or 0), _COLUMNS.index(name)

    return Templates({name: list(map(cell, name.split())) for name in features}, transitions=True)


TEMPLATES = {"paper": _templates(_PUBLISHED), "full": _templates(_PUBLISHED + _OURS)}


def _towards_de(tokens: Sequence[Token], classes: Sequence[str]) -> list[tuple[str, ...]]:
    """For each word, what lies between it and the last 的 before it. Reverse both to look ahead.

    The distance, verbs, pauses, the 的's position, and the runs of word classes passed.
    """
    rows = []
    de = -1
    verbs = 0
    pauses = 0
    path = [""]
    for at, ((_, pos), kind) in enumerate(zip(tokens, classes, strict=True)):
        verbs = verbs + (kind == VERB)
        pauses = pauses + (kind == PAUSE)
        step = pos if kind == "other" else kind
        path += [step] * (step != path[-1])
        distance = (at - de).bit_length() if at - de > 3 else de - at
        counts = (distance, min(verbs, 3), min(pauses, 2)) if de >= 0 else ("", "", "")
        route = " ".join(path) if de >= 0 and len(path) < 6 else "far"
        rows.append((*map(str, counts), str(de), route))
        if kind == DE:
            de = at
            verbs = 0
            pauses = 0
            path = [""]
    return rows


def _unit_columns(tokens: Sequence[Token], classes: Sequence[str]) -> list[list[str]]:
    """The nearest verb of the unit on each side, and how many there are.

    Then whether a main verb has passed, and how the body before the next 的 ends.
    """
    verbs = [at for at, kind in enumerate(classes) if kind == VERB]
    main = main_verb(tokens)
    rows = []
    for at in range(len(tokens)):
        left = [v for v in verbs if v < at]
        right = [v for v in verbs if v >= at]
        names = [tokens[side[0]][0] if side else "" for side in (right, left[::-1])]
        de = next((place for place in range(at, len(tokens)) if classes[place] == DE), 0)
        last = max((verb for verb in verbs if verb < de), default=-1)
        ending = tokens[last][0][-1] + " ".join(classes[last + 1 : de][:3]) if last >= 0 else ""
        finite = "" if main is None or main >= at else str(min(sum(v > main for v in verbs), 2))
        rows.append([*names, str(min(len(left), 2)), str(min(len(right), 3)), finite, ending])
    return rows


def feature_table(tokens: Sequence[Token], feature_set: str) -> Table:
    """A row for each word, with the columns that TEMPLATES[feature_set] reads."""
    parts = [slice(*unit) for unit in units(tokens)]
    marks = [mark for part in parts for mark in grammar_marks(tokens[part])]
    if feature_set == "paper":
        return [(*token, mark) for token, mark in zip(tokens, marks, strict=True)]
    classes = [word_class(*token) for token in tokens]
    loose = [mark for part in parts for mark in grammar_marks(tokens[part], 1)]
    local = [row for part in parts for row in _unit_columns(tokens[part], classes[part])]
    behind = _towards_de(tokens, classes)
    ahead = _towards_de(tokens[::-1], classes[::-1])[::-1]

    def pos_at(at: int) -> str:
        return tokens[at][1] if 0 <= at < len(tokens) else ""

    rows = []
    for at, (word, pos) in enumerate(tokens):
        (*right, mirrored, path_ahead) = ahead[at]
        (*left, previous, path_behind) = behind[at]
        following = at if word == DE else len(tokens) - 1 - int(mirrored)
        head = next((w for w, _ in tokens[following + 1 : following + 2]), "")
        around = pos_at(following - 1) if following < len(tokens) else "", pos_at(following + 1)
        de = int(previous)
        earlier = pos_at(de - 1), str(de > 0 and local[de][2] != "0")
        own = word, pos, marks[at], classes[at], word[0], word[-1], loose[at]
        rows.append(
            (*own, *right, *around, head, path_ahead, *left, *earlier, path_behind, *local[at])
        )
    return rows
