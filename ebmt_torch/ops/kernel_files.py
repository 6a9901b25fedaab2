"""The files in which compiled kernels are kept between runs.

A *kernel* is a tensor function as machine code. It is made for one *variant* of that function, and
for one kind of processor. Its file is named by a hash of the function's code, the variant, the
processor and PyTorch's version. So different machines and releases can share one cache.
"""

import hashlib
import inspect
import logging
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.paths import cache_folder

Kernel = Callable[[list[Tensor]], list[Tensor]]

KERNELS = "kernels"  # their folder, within the cache

log = logging.getLogger(__name__)


@cache
def _processor(device: str) -> str:
    """What a kernel's machine code depends on. It is empty for a CPU that Linux does not list."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return features if device == "cpu" else features + torch.cuda.get_device_name(device)


def can_keep_kernels() -> bool:
    """Whether this processor can be told from others, which is so on Linux."""
    return bool(_processor("cpu"))


def _code_parts(code: CodeType, namespace: dict[str, Any]) -> Iterator[object]:
    """The instructions of a function, and of the functions and constants that it names."""
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # such as that of a list comprehension
            yield from _code_parts(constant, namespace)
        else:
            yield constant
    for name in code.co_names:
        value = namespace.get(name)
        if callable(value):
            value = inspect.unwrap(value)
        if isinstance(value, FunctionType) and not value.__module__.startswith("torch."):
            yield from _code_parts(value.__code__, value.__globals__)
        elif isinstance(value, int | float | tuple):
            yield value


@dataclass(frozen=True)
class Variant:
    """A function, with all that is fixed when it is compiled."""

    function: Callable[..., Any]
    device: str
    simd: bool  # whether it may use vector instructions
    # For a tensor, its type and shape, such as (torch.int32, ("N", 3)), where "N" may be any size.
    # For another argument, its value.
    arguments: tuple[Any, ...]

    def __str__(self) -> str:
        return f"{self.function.__module__}.{self.function.__name__}"

    @cached_property
    def path(self) -> Path:
        """The file of its kernel."""
        code = list(_code_parts(self.function.__code__, self.function.__globals__))
        machine = (self.device, _processor(self.device), torch.__version__, sys.version)
        digest = hashlib.sha256(
            repr((code, self.simd, self.arguments, machine)).encode()
        ).hexdigest()
        name = self.function.__name__.strip("_")
        return cache_folder() / KERNELS / f"{name}-{digest[:24]}.pt2"

    def has_file(self) -> bool:
        try:
            return self.path.exists()
        except (OSError, RuntimeError):  # the cache cannot be read, or the user has no home
            return False


def open_kernel(variant: Variant) -> Kernel | None:
    """Give the variant's kernel, or None if it has no file that can be opened."""
    if not variant.has_file():
        return None
    # This is the loader behind `torch._inductor.aoti_load_package`. That function would first
    # import the whole compiler, which takes a thousand times as long as the loading.
    device_number = torch.device(variant.device).index
    if device_number is None:
        device_number = -1
    model_name = "model"
    skips_its_lock = False
    instances = 1
    try:
        loader = torch._C._aoti.AOTIModelPackageLoader(
            str(variant.path), model_name, skips_its_lock, instances, device_number
        )
    except RuntimeError as error:
        log.debug("%s cannot be opened: %s", variant.path, error)
        with suppress(OSError):
            if not zipfile.is_zipfile(variant.path):  # it is damaged, and is to be made again
                variant.path.unlink()
        return None
    return loader.run
