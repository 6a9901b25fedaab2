"""Compiling kernels in a process of their own.

A *kernel* is a tensor function as machine code, made by PyTorch's compiler. That compiler takes
seconds to import and much memory, and changes global state. So the program that wants kernels
starts this file as a second program, and tells it the function and the argument types (the
`Variant`) of each. It writes a file for each into the cache, where any later run finds them.
"""

import ast
import inspect
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor, nn

from ebmt_torch.ops.kernel_files import Variant, can_keep_kernels
from ebmt_torch.paths import PACKAGE

_LOWEST_PRIORITY = 19
_OLDEST_TORCH = "2.8"  # whose loader of kernels takes the arguments that we give it
_TYPICAL_SIZE = 256  # the compiler lays out its loops for free sizes of about this

log = logging.getLogger(__name__)


def has_compiler() -> bool:
    """Whether kernels can be made on this machine."""
    program = shutil.which(os.environ.get("CXX", "g++"))
    return program is not None and can_keep_kernels() and torch.__version__ >= _OLDEST_TORCH


def _processor_settings() -> dict[str, str]:
    """Environment variables that suit the C++ compiler to this processor.

    With AVX2, torch loads a vector of integers by way of a copy. g++ makes that copy in two halves,
    and the processor then waits for them, so that a kernel takes four times as long. When it tunes
    for a processor with wider vectors, it loads them whole, and still uses no other instructions.
    """
    if torch.backends.cpu.get_cpu_capability() != "AVX2":
        return {}
    return {"TORCHINDUCTOR_CPP_MARCH": "native -mtune=skylake-avx512"}


def _as_text(variant: Variant) -> str:
    """Write a variant as a Python literal, which `_from_text` reads."""
    arguments = []
    for argument in variant.arguments:
        if isinstance(argument, tuple):
            dtype, shape = argument
            argument = (str(dtype).removeprefix("torch."), shape)
        arguments.append(argument)
    function = variant.function
    return repr((function.__module__, function.__name__, variant.device, variant.simd, arguments))


def _from_text(text: str) -> Variant:
    module, name, device, simd, written_arguments = ast.literal_eval(text)
    arguments = []
    for argument in written_arguments:
        if isinstance(argument, tuple):
            type_name, shape = argument
            argument = (getattr(torch, type_name), shape)
        arguments.append(argument)
    function = inspect.unwrap(getattr(import_module(module), name))
    return Variant(function, device, simd, tuple(arguments))


class CompilerJob:
    """A process that compiles these variants, one after another."""

    def __init__(self, variants: Sequence[Variant], in_background: bool) -> None:
        self._owner = os.getpid()  # a forked copy of this process must leave the job alone
        self._process = None
        if not has_compiler():
            log.warning("kernels need Linux, g++ and torch %s, so none is made", _OLDEST_TORCH)
            return
        # It must import the same code as we have, wherever that lies.
        folders = os.pathsep.join(map(str, [PACKAGE.parent, *sys.path]))
        priority = _LOWEST_PRIORITY if in_background else 0
        command = [sys.executable, "-P", "-W", "ignore", "-m", __name__, str(priority)]
        try:
            # The compiler's own files take hundreds of megabytes, and go when the job ends.
            self._scratch = tempfile.mkdtemp(prefix="ebmt-compiler-")
            variables = {"TMPDIR": self._scratch, "TORCHINDUCTOR_CACHE_DIR": self._scratch}
            variables |= {"PYTHONPATH": folders, "OMP_NUM_THREADS": "1"}
            self._process = subprocess.Popen(
                [*command, self._scratch, *map(_as_text, variants)],
                env=_processor_settings() | os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL if in_background else None,
                process_group=0,  # so that `stop` reaches the C++ compiler too
            )
        except OSError as error:
            log.warning("The compiler cannot be started, so no kernel is made: %s", error)

    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def wait(self) -> None:
        try:
            if self._process is not None:
                self._process.wait()
        finally:
            self.stop()

    def stop(self) -> None:
        if self._process is not None and self._owner == os.getpid() and self.is_running():
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            shutil.rmtree(self._scratch, ignore_errors=True)


class _OnTensors(nn.Module):
    """A variant as a module that takes only its tensors, which is what `torch.export` needs."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        super().__init__()
        self.function = function
        self.arguments = arguments

    def forward(self, *tensors: Tensor) -> Any:
        remaining = iter(tensors)
        values = [next(remaining) if isinstance(x, tuple) else x for x in self.arguments]
        return self.function(*values)


def _examples(variant: Variant) -> tuple[tuple[Tensor, ...], tuple[dict[int, Any], ...]]:
    """Give a tensor for each that the variant takes, and which of its dimensions are free."""
    free_sizes: dict[str, Any] = {}
    numbers: dict[str, int] = {}
    tensors = []
    free_dimensions = []
    for argument in variant.arguments:
        if not isinstance(argument, tuple):
            continue
        dtype, shape = argument
        names = {place: name for place, name in enumerate(shape) if isinstance(name, str)}
        for name in names.values():
            free_sizes.setdefault(name, torch.export.Dim(name))
            numbers.setdefault(name, _TYPICAL_SIZE + 16 * len(numbers))  # no two are equal
        sizes = [numbers.get(size, size) for size in shape]
        tensors.append(torch.empty(sizes, dtype=dtype, device=variant.device))
        free_dimensions.append({place: free_sizes[name] for place, name in names.items()})
    return tuple(tensors), tuple(free_dimensions)


def _compile(variant: Variant) -> None:
    """Write the file of the variant's kernel."""
    tensors, free_dimensions = _examples(variant)
    module = _OnTensors(variant.function, variant.arguments)
    program = torch.export.export(module, tensors, dynamic_shapes=(free_dimensions,))
    settings = {
        "cpp.threads": 1,  # as our threads each take a whole batch
        "cpp.simdlen": None if variant.simd else 1,
        "aot_inductor.compile_wrapper_opt_level": "O0",  # the code around the loops takes no time
    }
    package = torch._inductor.aoti_compile_and_package(program, inductor_configs=settings)
    draft = variant.path.with_name(".draft")  # only the job that has the lock writes this
    shutil.copyfile(package, draft)
    draft.replace(variant.path)  # in one step, so that nobody opens half a file


def main(priority: str, scratch: str, *texts: str) -> None:
    os.nice(int(priority))
    parent = os.getppid()
    try:
        for text in texts:
            if os.getppid() != parent:  # it was killed, and had no time to stop us
                return
            _compile_if_missing(_from_text(text))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _compile_if_missing(variant: Variant) -> None:
    try:
        variant.path.parent.mkdir(parents=True, exist_ok=True)
        # The jobs of a sweep take turns, so that each kernel is made once.
        with FileLock(variant.path.with_name(".lock")):
            if not variant.has_file():
                _compile(variant)
    except Exception as error:  # the function still runs as it is written
        log.warning("%s cannot be compiled: %s", variant, error)


if __name__ == "__main__":
    main(*sys.argv[1:])
