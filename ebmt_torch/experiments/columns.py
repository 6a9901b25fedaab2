"""Naming each row of a table by all that sets it apart from the others.

A row is a `Group` of runs. A key gets a column if two rows differ in it, unless their presets or
labels already tell a reader so: `model=word` against `model=hiero` needs no column for each of the
settings behind those two names.
"""

from collections.abc import Iterator, Sequence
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
def _preset_settings(preset: str) -> dict[str, Any]:
    """The settings of a preset, by keys such as `model.search.beam`. Empty if it is not ours."""
    if preset not in preset_names():
        return {}
    return flattened(preset_settings(preset), "model.")


def _is_implied(key: str, group: Group) -> bool:
    """Whether the row's preset, or its label in an experiment, stands for its value of this key."""
    run = group.runs[0]
    if key not in run.settings:
        return True
    implied = _preset_settings(run.facts["preset"])
    if not implied:  # the preset is a user's file, so take that of its kind of model
        implied = _preset_settings(run.settings["model.name"])
    implied = implied | run.facts.get("set_by_label", {})
    return key in implied and implied[key] == run.settings[key]


def changed_in_place(first: Identity, second: Identity) -> list[str]:
    """The keys at which one name stands for two contents, as when a file has been edited."""
    shared = [key for key in first.contents if key in second.contents]
    named_alike = [key for key in shared if first.names.get(key) == second.names.get(key)]
    return [key for key in named_alike if first.contents[key] != second.contents[key]]


def _unexplained_keys(first: Group, second: Group) -> Iterator[str]:
    """The keys in which two rows differ, and that their presets and labels do not account for."""
    yield from changed_in_place(first.identity, second.identity)
    first_names = first.identity.names
    second_names = second.identity.names
    first_values = first.identity.values
    second_values = second.identity.values
    are_named_alike = all(first_names[key] == second_names[key] for key in ("model", "label"))
    for key in first_values | second_values:
        if key in REPEATING_KEYS or first_values.get(key) == second_values.get(key):
            continue
        if are_named_alike:
            is_explained = False
        elif key.startswith("model."):
            is_explained = _is_implied(key, first) and _is_implied(key, second)
        else:  # a key that one row lacks follows from a component that only the other has
            is_explained = key not in first_names or key not in second_names
        if not is_explained:
            yield key


def varying_keys(groups: Sequence[Group]) -> list[str]:
    """The columns that tell the rows apart, in the order of the config. There is at least one."""
    needed: set[str] = set()
    for first, second in combinations(groups, 2):
        needed.update(_unexplained_keys(first, second))
    if any(group.identity.names["label"] for group in groups):
        needed.add("label")
    if not needed:
        return ["model"]
    keys = []
    for group in groups:
        for key in group.identity.values:
            if key in needed and key not in keys:
                keys.append(key)
    return keys


def naming_cells(group: Group, groups: Sequence[Group], keys: Sequence[str]) -> dict[str, Any]:
    """The cells of one row in the columns `keys`. `groups` are all the rows of the table.

    A name that stands for several contents in this table gets the start of its hash, as in
    `train.tsv (3fa9c1)`.
    """
    identity = group.identity
    ambiguous: set[str] = set()
    for other in groups:
        ambiguous.update(changed_in_place(identity, other.identity))
    cells: dict[str, Any] = {}
    for key in keys:
        short_hash = identity.contents.get(key, "")[:_HASH_DIGITS]
        if key not in identity.names:
            cells[key] = short_hash or None
        elif key in ambiguous:
            cells[key] = f"{identity.names[key]} ({short_hash})"
        else:
            cells[key] = identity.names[key]
    return cells
