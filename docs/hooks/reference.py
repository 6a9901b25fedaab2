"""A hook for mkdocs that fills in the reference pages, from the code and from configs/.

What a key or a feature means is the comment on its line, with any comment just above that.
"""

import ast
import inspect
import json
import re
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import get_type_hints

from omegaconf import MISSING, OmegaConf

import ebmt_torch
from ebmt_torch import neural, roles
from ebmt_torch.cli.app import VERBS
from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.core_config import CoreConfig
from ebmt_torch.components.registry import REGISTERED
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.evaluation.measures import MeasureConfig
from ebmt_torch.io.data import DataConfig
from ebmt_torch.paths import config_dir
from ebmt_torch.search.options import Options
from ebmt_torch.search.scorer import StateScorer
from ebmt_torch.systems.presets import preset, preset_names
from ebmt_torch.systems.registry import PREDICTORS
from ebmt_torch.training.tuning import TuningConfig

MARKER = "<!-- generated -->"
SHARED_SECTIONS = {"data": DataConfig, "tuning": TuningConfig, "measure": MeasureConfig}
WEIGHTS = {"weights": "search", "candidate_weights": "ranking", "final_weights": "final"}

# Of these classes only some members are public. The others show all that have no underscore.
PUBLIC_MEMBERS = {
    "Aligner": "fit forward posteriors align",
    "Batch": "ids texts tokens device target_vocabulary phrases once",
    "CRF": "for_spans forward decode marginals kbest log_partition",
    "Candidates": "sentence ids texts is_vouched",
    "CollocationModel": "fit forward risk best_pairs",
    "ExampleIndex": "fit search",
    "ExampleLogitsProcessor": "prepare",
    "ExampleMemory": "add search",
    "FeatureCollator": "precompute",
    "Needs": "",
    "NgramModel": "fit forward",
    "Options": "sentence start end ids with_features",
    "Ragged": "values offsets lengths from_lists from_mask tolist padded wrap",
    "TrainingSet": "sources targets source_ids target_ids target_vocabulary device stages fit",
    "Translator": "translate nbest explain add forward forest lattice weights search_weights "
    "use_glossary use_parses use_voices want_voice",
    "UsesAll": "",
    "VoiceClassifier": "pretrained fit forward features",
}


@cache
def source_lines(path):
    return path.read_text("utf-8").splitlines()


def comment(path, line_number):
    """The comment at the end of this line of a Python file, and then those just above it."""
    *before, line = source_lines(path)[:line_number]
    above = []
    while before[-1].lstrip().startswith("# "):
        above.insert(0, before.pop().lstrip().removeprefix("# "))
    return ". ".join(filter(None, [line.partition("  # ")[2], " ".join(above)]))


def escaped(text):
    """Keeps Markdown from reading <s> as a tag, or a * b as emphasis, outside code."""
    parts = text.split("`")
    parts[0::2] = [re.sub(r"\*\*|(?<= )\*(?= )", _stars, x) for x in parts[0::2]]
    parts[0::2] = [x.replace("<", "&lt;") for x in parts[0::2]]
    return "`".join(parts)


def _stars(match):
    return "&ast;" * len(match[0])


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(escaped, cells))} |\n" for cells in lines)


@cache
def statements(kind):
    """By name: the file and the syntax of each assignment in a class, or in its bases."""
    found = {}
    for owner in reversed(kind.__mro__):
        if owner.__module__.startswith("ebmt_torch."):
            path = Path(inspect.getfile(owner))
            classes = ast.parse(path.read_text("utf-8")).body
            (node,) = (x for x in classes if getattr(x, "name", None) == owner.__name__)
            for statement in node.body:
                if isinstance(statement, ast.AnnAssign):
                    found[statement.target.id] = path, statement
                elif isinstance(statement, ast.Assign):
                    found[statement.targets[0].id] = path, statement
    return found


def default_of(config, field):
    return getattr(config, field.name) if hasattr(config, field.name) else field.default_factory()


def default_preset():
    choices = OmegaConf.load(config_dir() / "train.yaml").defaults
    return next(x.model for x in choices if not isinstance(x, str) and "model" in x)


def key_tables(prefix, configs):
    """A table of these configs' plain keys, and then one for each section within them.

    A config is a dataclass, or one of its objects where a section has defaults of its own.
    """
    rows = []
    sections = []
    for config in configs:
        kind = config if isinstance(config, type) else type(config)
        for field in fields(config):
            key = prefix + field.name
            value = default_of(config, field)
            if key in SHARED_SECTIONS:
                rows.append([f"`{key}.*`", "", f"see [{key}](#{key})"])
            elif key == "model" and value == MISSING:
                rows.append(["`model`", f"`{default_preset()}`", "a [preset](presets.md#models)"])
            elif is_dataclass(value):
                sections.append(f"### {key}\n\n{key_tables(f'{key}.', [value])}")
            else:
                path, statement = statements(kind)[field.name]
                default = "required" if value == MISSING else f"`{json.dumps(value)}`"
                rows.append([f"`{key}`", default, comment(path, statement.lineno)])
    return "\n".join([table(["key", "default", "meaning"], rows), *sections])


def described_keys(heading, prefix, config):
    description = escaped(inspect.getdoc(config))
    return f"## {heading}\n\n{description}\n\n{key_tables(prefix, [config])}"


def keys():
    for verb in VERBS:
        run = import_module(f"ebmt_torch.cli.{verb}").run
        yield described_keys(verb, "", get_type_hints(run)["config"])
    for name, kind in SHARED_SECTIONS.items():
        yield described_keys(name, f"{name}.", kind)

    top_level = [CoreConfig, *(x.Config for x in REGISTERED.values() if x.has_top_level_keys)]
    yield f"## model\n\nThe keys of a translator.\n\n{key_tables('model.', top_level)}"
    for name, kind in REGISTERED.items():
        if fields(kind.Config) and not kind.has_top_level_keys:
            yield f"### model.{name}\n\n{key_tables(f'model.{name}.', [kind.Config])}"
    for name, predictor in PREDICTORS.items():
        yield described_keys(f"model={name}", "model.", predictor.config)


def presets():
    for group, heading in {
        "model": "Models",
        "experiment": "Experiments",
        "sweep": "Sweeps",
    }.items():
        yield f"## {heading}"
        for path in sorted((config_dir() / group).glob("*.yaml")):
            text = path.read_text("utf-8").removeprefix("# @package _global_\n")
            description, settings = re.fullmatch(r"((?:#.*\n)*)((?s:.*))", text).groups()
            yield f"### {group}={path.stem}"
            yield escaped(re.sub("(?m)^# ", "", description))
            yield f"```yaml\n{settings}```"


def features(kind):
    """A table of a component's features, and the comments above its dicts of weights."""
    rows = []
    notes = []
    for attribute, first_pass in WEIGHTS.items():
        weights = getattr(kind, attribute, None)
        if not isinstance(weights, dict) or not weights:
            continue
        path, statement = statements(kind)[attribute]
        notes.append(escaped(comment(path, statement.lineno)))
        meanings = {}
        for node in ast.walk(statement):
            if isinstance(node, ast.Constant) and node.lineno != statement.lineno:
                meanings[node.value] = comment(path, node.lineno)
        for name, weight in weights.items():
            rows.append([f"`{name}`", first_pass, str(weight), meanings.get(name, "")])
    return [table(["feature", "pass", "weight", "value"], rows), *notes] if rows else []


def built_in():
    for name, kind in REGISTERED.items():
        yield f"## {name}"
        yield escaped(inspect.getdoc(kind))
        yield escaped(inspect.getdoc(inspect.getmodule(kind)).partition("\n\n")[2])
        listed = [f"`{x}`" for x in preset_names() if name in preset(x).get("components", ())]
        yield f"The presets that list it: {', '.join(listed) or 'none'}."
        yield from features(kind)


def entry(value):
    """Asks mkdocstrings for a class or a function."""
    members = PUBLIC_MEMBERS.get(value.__name__)
    option = "filters: ['!^_']" if members is None else f"members: {members.split()}"
    return f"::: {value.__module__}.{value.__name__}\n    options:\n      {option}"


def classes():
    interface = [
        getattr(ebmt_torch, x) for x in ("Component", "register", "Needs", "Uses", "UsesAll")
    ]
    shown_to_components = [TrainingSet, Batch, Options, Candidates]
    own_roles = [x for x in vars(roles).values() if getattr(x, "__module__", "") == roles.__name__]
    for package in (ebmt_torch, neural):
        yield f"## {package.__name__}"
        for name in package.__all__:
            value = getattr(package, name)
            if not inspect.ismodule(value) and value not in interface:
                yield entry(value)
    yield "## Components"
    yield from map(entry, interface + shown_to_components)
    yield "## Roles"
    yield from map(entry, [*own_roles, StateScorer])


PAGES = {"keys.md": keys, "presets.md": presets, "built-in.md": built_in, "classes.md": classes}


def filled(name, markdown):
    if name not in PAGES:
        return markdown
    return markdown.partition(MARKER)[0] + "\n\n".join(PAGES[name]())


def on_page_markdown(markdown, page, **_):
    return filled(page.file.src_uri, markdown)
