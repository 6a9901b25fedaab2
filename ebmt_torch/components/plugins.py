"""Importing the files and modules that `plugins=` names. A checkpoint never names one."""

import hashlib
import importlib.util
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ebmt_torch.errors import EbmtError


def import_plugin(plugin: str) -> None:
    """Run a user's file or module, which registers components. Its own errors are not caught."""
    if not plugin.endswith(".py"):
        try:
            is_module = importlib.util.find_spec(plugin) is not None
        except (ImportError, ValueError):
            is_module = False
        if not is_module:
            raise EbmtError(f"plugins={plugin} is neither a .py file nor an installed module")
        import_module(plugin)
        return
    path = Path(plugin).expanduser().resolve()
    if not path.is_file():
        raise EbmtError(f"cannot read the plugin {plugin}: no such file")
    source = path.read_bytes()
    name = f"ebmt_plugin_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:  # so that it can import the files beside it
            sys.path.append(str(path.parent))
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
