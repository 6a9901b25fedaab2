"""Naming each row of a table by all that sets it apart from the others."""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations
from typing import Any

from ebmt_torch.experiments.groups import REPEATING_KEYS, Group
from ebmt_torch.experiments.identity import Identity
from ebmt_torch.io.settings import flattened
from ebmt_torch.systems.presets import preset_names
from ebmt_torch.systems.registry import preset_settings

_HASH_DIGITS = 6


@cache
def _usual_settings(preset: str) -> dict[str, Any]:
    return flattened(preset_settings(preset), "model.") if preset in preset_names() else {}


def _is_implied(key: str, group: Group) -> bool:
    """Whether the row's preset, or its label in an experiment, stands for its value of this key."""
    run = group.runs[0]
    if key not in run.settings:
        return True
    usual = _usual_settings(run.facts["preset"]) or _usual_settings(run.settings["model.name"])
    usual = usual | run.facts.get("set_by_label", {})
    return key in usual and usual[key] == run.settings[key]


def changed_in_place(first: Identity, second: Identity) -> list[str]:
    """The keys at which one name stands for two contents."""
    shared = [key for key in first.contents if key in second.contents]
    named_alike = [key for key in shared if first.names.get(key) == second.names.get(key)]
    return [key for key in named_alike if first.contents[key] != second.contents[key]]


def _unexplained_keys(first: Group, second: Group) -> Iterable[str]:
    """Those in which two rows differ, and that their presets and labels do not account for."""
    ours = first.identity
    theirs = second.identity
    yield from changed_in_place(ours, theirs)
    our_values = ours.values
    their_values = theirs.values
    is_one_family = all(ours.names[key] == theirs.names[key] for key in ("model", "label"))
    for key in our_values | their_values:
        if key in REPEATING_KEYS or our_values.get(key) == their_values.get(key):
            continue
        if key.startswith("model."):
            if is_one_family or not (_is_implied(key, first) and _is_implied(key, second)):
                yield key
        elif is_one_family or (key in ours.names and key in theirs.names):
            yield key  # the rest follows from a component that only one of them has


def varying_keys(groups: Sequence[Group]) -> list[str]:
    """The columns that tell the rows apart."""
    wanted = {key for pair in combinations(groups, 2) for key in _unexplained_keys(*pair)}
    if any(group.identity.names["label"] for group in groups):
        wanted.add("label")
    keys = dict.fromkeys(key for group in groups for key in group.identity.values)
    return [key for key in keys if key in wanted] or ["model"]


def naming_cells(group: Group, groups: Sequence[Group], keys: Sequence[str]) -> dict[str, Any]:
    """A name that stands for several contents in this table gets the start of its hash."""
    identity = group.identity
    ambiguous = {key for other in groups for key in changed_in_place(identity, other.identity)}
    cells = {}
    for key in keys:
        name = identity.names.get(key)
        mark = identity.contents.get(key, "")[:_HASH_DIGITS]
        if key not in identity.names:
            cells[key] = mark or None
        else:
            cells[key] = f"{name} ({mark})" if key in ambiguous else name
    return cells
