"""Importing the files and modules that `plugins=` names, which add a user's own components.

Only a user names a plugin, and never a checkpoint, so that opening one runs no code of its author.
"""

import hashlib
import importlib.util
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ebmt_torch.errors import EbmtError


def import_plugin(plugin: str) -> None:
    """Run a user's file or module, which registers components. Its own errors are not caught."""
    if plugin.endswith(".py"):
        _import_file(plugin)
    elif _is_installed(plugin):
        import_module(plugin)
    else:
        raise EbmtError(f"plugins={plugin} is neither a .py file nor an installed module")


def _is_installed(module_name: str) -> bool:
    try:
        return importlib.util.find_spec(module_name) is not None
    except (ImportError, ValueError):
        return False


def _import_file(plugin: str) -> None:
    """Run a file as a module, unless it has been run before with the same contents."""
    path = Path(plugin).expanduser().resolve()
    if not path.is_file():
        raise EbmtError(f"cannot read the plugin {plugin}: no such file")
    source = path.read_bytes()
    digest = hashlib.sha256(bytes(path) + source).hexdigest()
    name = f"ebmt_plugin_{digest[:12]}"
    if name in sys.modules:
        return
    if str(path.parent) not in sys.path:  # so that it can import the files beside it
        sys.path.append(str(path.parent))
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    try:
        exec(compile(source, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
