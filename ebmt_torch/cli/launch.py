"""Running a verb under Hydra, with arguments as a shell user types them."""

import os
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ebmt_torch.cli.console import reporting
from ebmt_torch.cli.ranks import joined_ranks
from ebmt_torch.errors import EbmtError
from ebmt_torch.systems.registry import SYSTEMS
from ebmt_torch.training.data import DataConfig

# Keys whose values are file names or words, and so must not be read as Hydra's syntax.
_VERBATIM = re.compile(
    r"(\+{0,2}(?:checkpoint|input|output|baseline|hypotheses|cache_dir|word|voices|parses"
    r"|source|references|weights|separator|(?:data\.)?delimiter"
    r"|data\.(?:(?:train|dev|test)(?:_target)?|monolingual|arpa|links|voices|parses"
    r"|clauses|template)))=(.+)",
    re.DOTALL,
)


def config_dir() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def _quoted(argument: str, sweeping: bool) -> str:
    match = _VERBATIM.fullmatch(argument)
    if not match or match[2] == "null" or match[2][0] == match[2][-1] in "'\"":
        return argument
    key, value = match.groups()
    values = value.split(",") if sweeping and not os.path.exists(value) else [value]
    return f"{key}=" + ",".join(QuotedString(each, Quote.single).with_quotes() for each in values)


def register_schemas() -> None:
    store = ConfigStore.instance()
    store.store(group="schema/data", name="data", node=DataConfig, package="data")
    for name, (config, _) in SYSTEMS.items():
        store.store(group="schema/model", name=name, node=config, package="model")


def launch(verb: str, module: ModuleType, arguments: list[str]) -> None:
    """`module` has the verb's dataclass `Config` and its function `run`."""
    register_schemas()
    ConfigStore.instance().store(name=f"{verb}_schema", node=module.Config)
    run = module.run

    def task(config: DictConfig) -> Any:
        with reporting():  # a launcher may run this in a new process
            try:
                options: Any = OmegaConf.to_object(config)
                with joined_ranks(getattr(options, "distributed", False), options.device):
                    return run(options)
            except (EbmtError, OSError, OmegaConfBaseException) as error:
                if HydraConfig.get().mode == RunMode.MULTIRUN:
                    raise
                mistakes.append(error)  # raised inside Hydra, it would get a line of Hydra's too
                return None

    sweeping = "-m" in arguments or "--multirun" in arguments
    mistakes: list[Exception] = []
    saved_arguments, saved_mode = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv = [f"ebmt {verb}", *(_quoted(argument, sweeping) for argument in arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises errors and does not print them
    try:
        hydra.main(str(config_dir()), verb, version_base="1.3")(task)()
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = saved_arguments, saved_mode
    if mistakes:
        raise mistakes[0]


def explain(error: BaseException) -> str:
    """One line for an error in the options."""
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key}= is required"
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}; options are written key=value"
    if isinstance(error, MissingConfigException) and (
        plugin := re.search("optuna|joblib|submitit", str(error.missing_cfg_file))
    ):
        return f"Hydra's {plugin[0]} plugin is missing; run `pip install 'ebmt-torch[{plugin[0]}]'`"
    if isinstance(error, MissingConfigException) and error.options:
        wanted = str(error.missing_cfg_file).replace("/", "=", 1)
        return f"{wanted} is not valid; choose from {', '.join(error.options)}"
    summary = str(error).partition("\n")[0].rstrip(".")
    if summary.startswith("Could not override"):
        return f"{summary.removeprefix('Could not override ')} is not an option here; see --help"
    cause = str(error.__cause__ or "").partition("\n")[0]
    return f"{summary}: {cause}" if cause and cause not in summary else summary
