"""Arguments as a shell user types them, turned into those that Hydra reads."""

import os
import re
from collections.abc import Sequence
from typing import NoReturn

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.types import Quote, QuotedString

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.data import DATA_FILES
from ebmt_torch.io.settings import as_typed

# The keys of the verbs that name files to read.
INPUT_FILES = ["input", "glossary", "baseline", "hypotheses", "source", "references", "weights"]
INPUT_FILES += ["voices", "parses", "template"]
# Their values are file names or words, and so must not be read as Hydra's syntax.
_VERBATIM = {*INPUT_FILES, *(f"data.{key}" for key in (*DATA_FILES, "delimiter"))}
_VERBATIM |= {
    "checkpoint",
    "output",
    "cache_dir",
    "word",
    "separator",
    "delimiter",
    "system",
    "tokenizer",
}
_VERBATIM |= {
    "model.network",
    "model.network_prefix",
    "model.network_prompt",
    "model.encoder",
    "rerun",
    "plot",
    "by",
    "label",
}
# These keys start a sweep, as --multirun does.
_SWEEP = re.compile(r"\+*((experiment|sweep)=(?!null$).+|hydra\.mode=MULTIRUN)")
# Values to sweep over. A comma that stands alone, or before a space, is text.
_CHOICES = re.compile(r"[^,\[][^,]*(,[^,\s][^,]*)+")


def _quote(value: str) -> str:
    return QuotedString(as_typed(value), Quote.single).with_quotes()


def _names(key: str, argument: str) -> list[str] | None:
    """`plugins=a.py`, `plugins=a.py,b` and `plugins=[a.py,b]` all name a list."""
    if not (match := re.fullmatch(rf"\+{{0,2}}{key}=(.*)", argument, re.DOTALL)):
        return None
    if os.path.isfile(match[1]):
        return [match[1]]
    names = match[1].removeprefix("[").removesuffix("]").split(",")
    return [name for name in (each.strip(" '\"") for each in names) if name]


def _quoted(argument: str, sweeping: bool, lists: Sequence[str]) -> str:
    for listing in lists:
        if (names := _names(listing, argument)) is not None:
            return f"{listing}=[{','.join(map(_quote, names))}]"
    key, _, value = argument.partition("=")
    if key.lstrip("+") not in _VERBATIM or value in ("", "null") or value[0] == value[-1] in "'\"":
        return argument
    value = os.path.expanduser(value) if key == "checkpoint" else value  # Hydra makes that folder
    is_swept = sweeping and _CHOICES.fullmatch(value) and not os.path.exists(value)
    return f"{key}=" + ",".join(map(_quote, value.split(",") if is_swept else [value]))


def _refuse(message: str) -> NoReturn:
    raise EbmtError(f"{message}; see --help")


def hydra_arguments(arguments: Sequence[str], verb: str = "train") -> tuple[list[str], list[str]]:
    """Keys first and flags last, as Hydra needs them; and the plugins that are named."""
    lists = ["plugins", "baselines", "hypotheses"] if verb == "report" else ["plugins"]
    keys = [x for x in arguments if "=" in x and not x.startswith("-")]
    flags = [x for x in arguments if x not in keys]
    parser = get_args_parser()
    parser.error = _refuse  # type: ignore[method-assign]
    given = parser.parse_args(flags)
    if given.shell_completion:
        _refuse("shell completion is not supported, as Hydra's knows no verbs")
    if given.overrides:
        raise EbmtError(
            f"cannot read the argument {given.overrides[0]!r}; options are written key=value"
        )
    modes = [f"--{x}" for x in ("cfg", "info", "multirun", "run") if getattr(given, x)]
    if len(modes) > 1:
        raise EbmtError(f"{modes[0]} cannot go with {modes[1]}; leave one out")
    if given.resolve and not (given.cfg or given.help):
        _refuse("--resolve goes with --cfg")
    plugins = [name for key in keys for name in _names("plugins", key) or ()]
    sweeping = given.multirun or any(map(_SWEEP.fullmatch, keys))
    return [*(_quoted(key, sweeping, lists) for key in keys), *flags], plugins
