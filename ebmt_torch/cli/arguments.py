"""Arguments as a shell user types them, turned into those that Hydra reads.

Hydra has a grammar of its own for values, in which commas, brackets, spaces and `${` are special.
A file name may hold any of those. So the values of the keys that name files are put in quotes here.
"""

import os
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import NoReturn

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.types import Quote, QuotedString

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.data import DATA_FILES
from ebmt_torch.io.settings import as_typed

# The keys of the verbs that name files to read.
INPUT_FILES = [
    "input",
    "glossary",
    "baseline",
    "hypotheses",
    "source",
    "references",
    "weights",
    "voices",
    "parses",
    "template",
]
# The keys whose values are file names or words, and so must not be read as Hydra's syntax.
_VERBATIM_KEYS = {
    *INPUT_FILES,
    *(f"data.{key}" for key in DATA_FILES),
    "data.delimiter",
    "checkpoint",
    "output",
    "cache_dir",
    "word",
    "separator",
    "delimiter",
    "system",
    "tokenizer",
    "model.network",
    "model.network_prefix",
    "model.network_prompt",
    "model.encoder",
    "rerun",
    "plot",
    "by",
    "label",
}
# An argument that starts a sweep as --multirun does, such as `sweep=tables`, but not `sweep=null`.
_SWEEP = re.compile(r"\+*((experiment|sweep)=(?!null$).+|hydra\.mode=MULTIRUN)")
# Values to sweep over, as in `a.tsv,b.tsv`. A comma that stands alone, or before a space, is text.
_CHOICES = re.compile(r"[^,\[][^,]*(,[^,\s][^,]*)+")


def _quote(value: str) -> str:
    """A value in the form in which Hydra takes it as plain text."""
    return QuotedString(as_typed(value), Quote.single).with_quotes()


def _quote_all(values: Sequence[str]) -> str:
    return ",".join(_quote(value) for value in values)


def _is_quoted(value: str) -> bool:
    return value[0] in "'\"" and value[-1] == value[0]


def _listed_names(key: str, argument: str) -> list[str] | None:
    """The names that an argument gives for a key that takes a list. None if it has another key.

    >>> _listed_names("plugins", "plugins=a.py,b"), _listed_names("plugins", "plugins=[a.py, b]")
    (['a.py', 'b'], ['a.py', 'b'])
    """
    # As in `plugins=a.py`, also after Hydra's `+` or `++`.
    match = re.fullmatch(rf"\+{{0,2}}{key}=(.*)", argument, re.DOTALL)
    if not match:
        return None
    value = match[1]
    if os.path.isfile(value):  # its name may have a comma
        return [value]
    parts = value.removeprefix("[").removesuffix("]").split(",")
    names = [part.strip(" '\"") for part in parts]
    return [name for name in names if name]


def _for_hydra(argument: str, is_sweep: bool, list_keys: Sequence[str]) -> str:
    """One `key=value`, with quotes wherever Hydra might misread the value."""
    for list_key in list_keys:
        names = _listed_names(list_key, argument)
        if names is not None:
            return f"{list_key}=[{_quote_all(names)}]"
    key, _, value = argument.partition("=")
    if key.lstrip("+") not in _VERBATIM_KEYS or value in ("", "null") or _is_quoted(value):
        return argument
    if key == "checkpoint":  # Hydra makes that folder, and knows no `~`
        value = os.path.expanduser(value)
    if is_sweep and _CHOICES.fullmatch(value) and not os.path.exists(value):
        return f"{key}={_quote_all(value.split(','))}"
    return f"{key}={_quote(value)}"


def _refuse(message: str) -> NoReturn:
    raise EbmtError(f"{message}; see --help")


def _parse_flags(flags: Sequence[str]) -> Namespace:
    """Read flags such as --multirun with Hydra's parser, and refuse what Hydra would crash on."""
    parser = get_args_parser()
    parser.error = _refuse  # type: ignore[method-assign]
    parsed = parser.parse_args(flags)
    if parsed.shell_completion:
        _refuse("shell completion is not supported, as Hydra's knows no verbs")
    if parsed.overrides:
        raise EbmtError(
            f"cannot read the argument {parsed.overrides[0]!r}; options are written key=value"
        )
    modes = [f"--{x}" for x in ("cfg", "info", "multirun", "run") if getattr(parsed, x)]
    if len(modes) > 1:
        raise EbmtError(f"{modes[0]} cannot go with {modes[1]}; leave one out")
    if parsed.resolve and not (parsed.cfg or parsed.help):
        _refuse("--resolve goes with --cfg")
    return parsed


def hydra_arguments(arguments: Sequence[str], verb: str = "train") -> tuple[list[str], list[str]]:
    """The arguments for Hydra, which needs keys first and flags last; and the plugins named.

    >>> hydra_arguments(["-m", "data.train=a.tsv,b.tsv", "plugins=my.py"])
    (["data.train='a.tsv','b.tsv'", "plugins=['my.py']", '-m'], ['my.py'])
    """
    list_keys = ["plugins", "baselines", "hypotheses"] if verb == "report" else ["plugins"]
    settings = [x for x in arguments if "=" in x and not x.startswith("-")]
    flags = [x for x in arguments if x not in settings]
    parsed = _parse_flags(flags)
    plugins: list[str] = []
    for setting in settings:
        plugins += _listed_names("plugins", setting) or []
    is_sweep = parsed.multirun or any(_SWEEP.fullmatch(setting) for setting in settings)
    quoted = [_for_hydra(setting, is_sweep, list_keys) for setting in settings]
    return quoted + flags, plugins
