"""Running a verb under Hydra."""

import os
import re
import sys
from contextlib import nullcontext
from importlib import import_module
from types import ModuleType
from typing import Any, get_type_hints

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ebmt_torch.cli.arguments import hydra_arguments
from ebmt_torch.cli.console import reporting
from ebmt_torch.cli.guard import guarding_outputs
from ebmt_torch.cli.ranks import joined_ranks
from ebmt_torch.cli.rerun import with_saved_run
from ebmt_torch.cli.sweeps import report_at_end
from ebmt_torch.components.plugins import import_plugin
from ebmt_torch.components.registry import register_installed
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.pipes import keeping_pipes
from ebmt_torch.io.settings import checked
from ebmt_torch.ops.devices import is_out_of_memory
from ebmt_torch.paths import config_dir
from ebmt_torch.systems.registry import PREDICTORS, model_defaults


def _register_models() -> None:
    """A model's settings stay plain data, so that a launcher need not pickle a user's class."""
    store = ConfigStore.instance()
    for name in (*PREDICTORS, "translator"):
        store.store(group="schema/model", name=name, node=model_defaults(name), package="model")


def run_verb(verb: str, arguments: list[str]) -> None:
    """A user's mistake comes out as an `EbmtError` or an `OSError`."""
    try:
        with reporting():
            _launch(verb, import_module(f"ebmt_torch.cli.{verb}"), arguments)
    except (HydraException, OmegaConfBaseException) as error:
        raise EbmtError(_explain(error)) from None
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise EbmtError("out of memory; use less data, or a smaller model.batch_tokens") from None


def _launch(verb: str, module: ModuleType, arguments: list[str]) -> None:
    """`module` has the verb's function `run`, which takes a dataclass of its keys."""
    typed = arguments
    arguments, plugins = hydra_arguments(typed, verb)
    for plugin in plugins:
        import_plugin(plugin)  # first, so that the keys of its components are known
    if verb == "train":
        register_installed()
        _register_models()
        arguments = with_saved_run(typed) + arguments
    elif verb == "predict":
        _register_models()
    store = ConfigStore.instance()
    store.store(group="schema/data", name="data", node=DataConfig, package="data")
    run = module.run
    schema = get_type_hints(module.run)["config"]
    store.store(name=f"{verb}_schema", node=schema)

    def task(config: DictConfig) -> Any:
        with reporting():  # a launcher may run this in a new process
            try:
                options: Any = OmegaConf.to_object(config)
                if isinstance(options, dict):  # from a YAML file that does not name our schema
                    options = checked(schema, options)
                for plugin in getattr(options, "plugins", ()):
                    import_plugin(plugin)
                is_shared = getattr(options, "distributed", False)
                with (
                    joined_ranks(options.device) if is_shared else nullcontext(),
                    guarding_outputs(options),
                ):
                    return run(options)
            except (EbmtError, OSError, OmegaConfBaseException) as error:
                if HydraConfig.get().mode == RunMode.MULTIRUN:
                    raise
                mistakes.append(error)  # raised inside Hydra, it would get a line of Hydra's too
                return None

    mistakes: list[Exception] = []
    saved_arguments = sys.argv
    saved_mode = os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv = [f"ebmt {verb}", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises errors and does not print them
    try:
        with reporting(), report_at_end(), keeping_pipes():
            hydra.main(str(config_dir()), verb, version_base="1.3")(task)()
    finally:
        sys.argv = saved_arguments
        os.environ["HYDRA_FULL_ERROR"] = saved_mode
    if mistakes:
        raise mistakes[0]


def _explain(error: BaseException) -> str:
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
