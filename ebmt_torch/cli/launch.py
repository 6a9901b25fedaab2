"""Running a verb under Hydra.

The verb NAME is the file cli/NAME.py. Its function `run` takes a dataclass of the verb's keys,
which is its *schema*. Hydra fills that from configs/NAME.yaml and the command line, and calls `run`
once, or once for each job of a sweep.
"""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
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
    """Tell Hydra the keys of each kind of model.

    They stay plain data, so that a launcher need not pickle a user's class.
    """
    store = ConfigStore.instance()
    for name in (*PREDICTORS, "translator"):
        store.store(group="schema/model", name=name, node=model_defaults(name), package="model")


def run_verb(verb: str, arguments: list[str]) -> None:
    """Run a verb. A user's mistake comes out as an `EbmtError` or an `OSError`."""
    try:
        with reporting():
            _launch(verb, import_module(f"ebmt_torch.cli.{verb}"), arguments)
    except (HydraException, OmegaConfBaseException) as error:
        raise EbmtError(_explain(error)) from None
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise EbmtError("out of memory; use less data, or a smaller model.batch_tokens") from None


def _run_job(run: Callable[[Any], Any], schema: type, config: DictConfig) -> Any:
    """Call a verb's `run` with the options that Hydra has composed."""
    options: Any = OmegaConf.to_object(config)
    if isinstance(options, dict):  # from a YAML file that does not name our schema
        options = checked(schema, options)
    for plugin in getattr(options, "plugins", ()):
        import_plugin(plugin)
    is_distributed = getattr(options, "distributed", False)
    ranks = joined_ranks(options.device) if is_distributed else nullcontext()
    with ranks, guarding_outputs(options):
        return run(options)


@contextmanager
def _hydra_environment(verb: str, arguments: list[str]) -> Iterator[None]:
    """Hydra takes its arguments from `sys.argv`, so they are put there for a while."""
    saved_arguments = sys.argv
    saved_mode = os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv = [f"ebmt {verb}", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises errors and does not print them
    try:
        yield
    finally:
        sys.argv = saved_arguments
        os.environ["HYDRA_FULL_ERROR"] = saved_mode


def _launch(verb: str, module: ModuleType, typed_arguments: list[str]) -> None:
    """Register the schemas of the verb in `module`, and hand over to Hydra."""
    arguments, plugins = hydra_arguments(typed_arguments, verb)
    for plugin in plugins:
        import_plugin(plugin)  # first, so that the keys of its components are known
    if verb == "train":
        register_installed()
        _register_models()
        arguments = with_saved_run(typed_arguments) + arguments
    elif verb == "predict":
        _register_models()
    store = ConfigStore.instance()
    store.store(group="schema/data", name="data", node=DataConfig, package="data")
    run = module.run
    schema = get_type_hints(run)["config"]
    store.store(name=f"{verb}_schema", node=schema)
    mistakes: list[Exception] = []

    def task(config: DictConfig) -> Any:
        with reporting():  # a launcher may run this in a new process
            try:
                return _run_job(run, schema, config)
            except (EbmtError, OSError, OmegaConfBaseException) as error:
                if HydraConfig.get().mode == RunMode.MULTIRUN:
                    raise
                mistakes.append(error)  # raised inside Hydra, it would get a line of Hydra's too
                return None

    with _hydra_environment(verb, arguments), reporting(), report_at_end(), keeping_pipes():
        decorate = hydra.main(str(config_dir()), verb, version_base="1.3")
        application = decorate(task)
        application()
    if mistakes:
        raise mistakes[0]


def _first_line(text: str) -> str:
    return text.partition("\n")[0]


def _explain(error: BaseException) -> str:
    """One line for an error in the options."""
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key}= is required"
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}; options are written key=value"
    if isinstance(error, MissingConfigException):
        missing = str(error.missing_cfg_file)
        match = re.search("optuna|joblib|submitit", missing)  # as in `hydra/sweeper/optuna`
        if match:
            plugin = match[0]
            return f"Hydra's {plugin} plugin is missing; run `pip install 'ebmt-torch[{plugin}]'`"
        if error.options:
            argument = missing.replace("/", "=", 1)  # `model/word` is typed `model=word`
            return f"{argument} is not valid; choose from {', '.join(error.options)}"
    summary = _first_line(str(error)).rstrip(".")
    if summary.startswith("Could not override"):
        return f"{summary.removeprefix('Could not override ')} is not an option here; see --help"
    cause = _first_line(str(error.__cause__ or ""))
    if cause and cause not in summary:
        return f"{summary}: {cause}"
    return summary
