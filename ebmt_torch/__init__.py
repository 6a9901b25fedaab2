"""Example-based and statistical machine translation as batched, differentiable PyTorch.

The public names are listed in `api.py`. They are imported when the first one is asked for, so
that `ebmt --help` need not wait for torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ebmt_torch.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name.isidentifier() and find_spec(f"ebmt_torch.{name}"):  # a layer, such as `neural`
        return import_module(f"ebmt_torch.{name}")
    api = import_module("ebmt_torch.api")
    if name != "__all__" and name not in api.__all__:
        raise AttributeError(f"module 'ebmt_torch' has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return list(import_module("ebmt_torch.api").__all__)
