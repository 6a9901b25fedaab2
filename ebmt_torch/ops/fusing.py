"""Running a plain tensor function as one compiled *kernel*, once the job is long enough to pay.

As a function is written, each of its operators reads whole tensors and writes a new one. PyTorch's
compiler *fuses* them into one loop, whose values stay in registers. A function asks for that with
`@fused`, and stays the only statement of its logic.

A *variant* of a function is one choice of its tensors' types and of its other arguments. Each goes
through these steps:

1. It runs as written, and its time is counted.
2. In a long job, another process compiles it at the lowest priority, into a file in the cache.
3. From then on, and in later runs, that file is opened in a few milliseconds and called instead.

So nothing waits for a compiler, and nothing needs one. When a kernel arrives must not change a
result. So a fused function keeps to what is exact in any order: integers, comparisons, and + - * /
on single floats. It has no `exp`, and no `sum` of floats. A kernel's first results are compared
with the function's, and it is dropped unless they are equal.
"""

import atexit
import inspect
import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ebmt_torch.errors import require_choice
from ebmt_torch.ops.kernel_files import Kernel, Variant, open_kernel
from ebmt_torch.ops.kernel_jobs import CompilerJob, has_compiler
from ebmt_torch.ops.parallel import working_threads

Function = TypeVar("Function", bound=Callable[..., Any])

SETTING = "EBMT_COMPILE"  # the environment variable that chooses one of the modes
# `auto` is described above. `wait` also compiles all that has run before the program ends.
_MODES = ("auto", "wait", "never")
_LONG_JOB = 15.0  # seconds from the first fused call until compiling may start
_WORTH_COMPILING = 0.05  # seconds that a variant must have taken by then
_LOOK_EVERY = 1.0  # seconds between two looks for a variant's file

log = logging.getLogger(__name__)


def _mode() -> str:
    mode = os.environ.get(SETTING) or "auto"
    require_choice(SETTING, mode, _MODES)
    return mode


def _as_tuple(results: Tensor | Sequence[Tensor]) -> tuple[Tensor, ...]:
    return (results,) if isinstance(results, Tensor) else tuple(results)


class _Runner:
    """Runs one variant: by its kernel if there is one, and else as the function is written."""

    def __init__(self, variant: Variant) -> None:
        self.variant = variant
        self.kernel: Kernel | None = None
        self.seconds = 0.0  # spent without a kernel
        self.is_requested = False  # whether a compiler has been asked for it
        self._next_look = 0.0
        self._is_refused = False  # whether its kernel gave other results
        self._gives_one_tensor = False

    def run(self, arguments: Sequence[Any]) -> Any:
        if self.kernel is not None:
            outputs = self.kernel(_contiguous_tensors(arguments))
            return outputs[0] if self._gives_one_tensor else tuple(outputs)
        start = time.monotonic()
        results = self.variant.function(*arguments)
        now = time.monotonic()
        self.seconds += now - start
        if now >= self._next_look and not self._is_refused:
            self._next_look = now + _LOOK_EVERY
            self._look_for_kernel(arguments, results)
        return results

    def look_again(self) -> None:
        """Look for the kernel at the next call, and not only after a while."""
        self._next_look = 0.0

    def _look_for_kernel(self, arguments: Sequence[Any], expected: Any) -> None:
        kernel = open_kernel(self.variant)
        if kernel is None:
            _workshop.compile_if_it_pays()
            return
        outputs = kernel(_contiguous_tensors(arguments))
        for output, wanted in zip(outputs, _as_tuple(expected), strict=True):
            if output.dtype != wanted.dtype or not torch.equal(output, wanted):
                log.warning("compiled, %s gives other results, so it runs as written", self.variant)
                self._is_refused = True
                return
        self._gives_one_tensor = isinstance(expected, Tensor)
        self.kernel = kernel


def _contiguous_tensors(arguments: Sequence[Any]) -> list[Tensor]:
    return [argument.contiguous() for argument in arguments if isinstance(argument, Tensor)]


class _Workshop:
    """Knows the variants that this process has run, and decides when to compile them."""

    def __init__(self) -> None:
        self.runners: list[_Runner] = []
        self._first_call = 0.0
        self._job: CompilerJob | None = None
        self._lock = threading.Lock()

    def new_runner(self, variant: Variant) -> _Runner:
        if not self.runners:
            self._first_call = time.monotonic()
            atexit.register(self._close)
        self.runners.append(_Runner(variant))
        return self.runners[-1]

    def compile_if_it_pays(self) -> None:
        """Start a compiler in the background, if this job is long and none is at work."""
        if time.monotonic() - self._first_call < _LONG_JOB:
            return
        with self._lock:
            if self._job is not None and self._job.is_running():
                return
            due = []
            for runner in self._uncompiled():
                is_on_cpu = runner.variant.device == "cpu"  # a GPU's kernels are made only if asked
                if is_on_cpu and not runner.is_requested and runner.seconds >= _WORTH_COMPILING:
                    runner.is_requested = True
                    due.append(runner.variant)
            if due and has_compiler():
                self._job = CompilerJob(due, in_background=True)

    def compile_all(self) -> int:
        with self._lock:
            if self._job is not None:
                self._job.stop()
            variants = [runner.variant for runner in self._uncompiled()]
            if variants:
                self._job = CompilerJob(variants, in_background=False)
                self._job.wait()
        for runner in self.runners:
            runner.look_again()
        return sum(runner.variant.has_file() for runner in self.runners)

    def _uncompiled(self) -> list[_Runner]:
        """The runners whose kernels have no file yet. Those that took most time come first."""
        runners = [runner for runner in self.runners if not runner.variant.has_file()]
        return sorted(runners, key=lambda runner: runner.seconds, reverse=True)

    def _close(self) -> None:
        if os.environ.get(SETTING) == "wait":
            self.compile_all()
        elif self._job is not None:
            self._job.stop()  # the kernels that it has finished are kept


_workshop = _Workshop()


def compile_kernels() -> int:
    """Compile the inner loops that have run so far, and wait. Gives how many have a kernel now.

    A long job does this by itself, in the background. The kernels are kept for later runs, and
    change no result. Each takes some seconds to make, and needs a C++ compiler.

    >>> compile_kernels()  # doctest: +SKIP
    12
    """
    return _workshop.compile_all()


def kernels_in_use(device: torch.device) -> int:
    """How many kernels this process has opened and accepted, on this kind of device."""
    runners = [x for x in _workshop.runners if torch.device(x.variant.device).type == device.type]
    return sum(runner.kernel is not None for runner in runners)


def _can_run_compiled(tensors: Sequence[Tensor]) -> bool:
    """Whether these are real tensors with entries, and no gradient or trace of them is wanted."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    for tensor in tensors:
        if type(tensor) not in (Tensor, torch.nn.Parameter) or not tensor.numel():
            return False
        if tensor.requires_grad and torch.is_grad_enabled():
            return False
    return tensors[0].device.type in ("cpu", "cuda") and _mode() != "never"


class _FusedFunction:
    """A function that `fused` has marked."""

    def __init__(
        self, function: Callable[..., Any], shapes: dict[str, str], simd: bool, gain: int
    ) -> None:
        update_wrapper(self, function)
        self._function = function
        self._simd = simd
        self._gain = gain
        # By argument, the names of its sizes. It is None for one that is no tensor.
        self._shapes = [
            shapes[name].split() if name in shapes else None
            for name in inspect.signature(function).parameters
        ]
        self._runners: dict[tuple[Any, ...], _Runner] = {}

    def __call__(self, *arguments: Any) -> Any:
        description = self._describe(arguments)
        tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
        # A kernel keeps Python's lock, and so has one core. Enough threads would outrun it.
        is_outrun = tensors[0].is_cpu and working_threads() > self._gain
        if is_outrun or not _can_run_compiled(tensors):
            return self._function(*arguments)
        key = (tensors[0].device, description)
        if key not in self._runners:
            variant = Variant(self._function, str(tensors[0].device), self._simd, description)
            self._runners[key] = _workshop.new_runner(variant)
        return self._runners[key].run(arguments)

    def _describe(self, arguments: Sequence[Any]) -> tuple[Any, ...]:
        """Give the `arguments` of a `Variant`. A kernel trusts the shapes, so they are checked."""
        description = []
        sizes: dict[str, int] = {}
        for argument, names in zip(arguments, self._shapes, strict=True):
            if names is None:
                description.append(argument)
                continue
            shape: list[int | str] = []
            for name, size in zip(names, argument.shape, strict=True):
                if name == "_":
                    shape.append(size)
                elif sizes.setdefault(name, size) == size:
                    shape.append(name)
                else:
                    raise ValueError(f"the size {name} is both {sizes[name]} and {size}")
            description.append((argument.dtype, tuple(shape)))
        return tuple(description)


def fused(simd: bool = True, gain: int = 2, **shapes: str) -> Callable[[Function], Function]:
    """Mark a function whose operators may be compiled into one kernel.

    Each tensor argument is given its shape. A name stands for a size that may change from call to
    call, and `_` for one that is compiled in. Other arguments must be plain numbers or booleans.
    The function is called by position, changes no argument, and gives a tensor or a tuple of them.
    `simd` lets the kernel work on a vector of numbers at a time, which slows one that mostly
    looks things up in tables. `gain` is about how many times as fast the kernel is.

    >>> @fused(table="V", rows="N", shifts="N")
    ... def shifted(table, rows, shifts):
    ...     return table[rows] << shifts
    >>> shifted(torch.tensor([3, 5]), torch.tensor([1, 0]), torch.tensor([1, 2])).tolist()
    [10, 12]
    """

    def mark(function: Function) -> Function:
        return cast(Function, _FusedFunction(function, shapes, simd, gain))

    return mark
