"""Letting `torch.compile` take one of our calls as a single operator.

Our algorithms loop over time steps and branch on their data. Traced, they would be unrolled for
minutes, and again for each new length. So the compiler is only told the shapes of the results,
and the call itself runs as it does without the compiler, with the same checks of its input.

An operator takes only tensors and strings. So `as_one_operator` turns the arguments into a list of
tensors and a *layout*, a string that says what each one was, and `_run` turns them back.

A function is marked `@compilable`. It begins by asking `is_traced()`, and if so returns
`as_one_operator` of itself. The arguments `x=tensor, mode="sum"` then travel as the list `[tensor]`
and the layout `[('x', 'tensor', None), ('mode', 'literal', 'sum')]`. At run time the function is
called again, no longer traced, and does its work. For gradients, it is run once more.

A `Ragged` is a batch without padding, which is just two tensors: its `values` and its `offsets`.
"""

import ast
import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from ebmt_torch.ops.ragged import Ragged

# False whenever the code really runs, even while another thread compiles.
is_traced = torch.compiler.is_dynamo_compiling

_modules: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()  # by their handles
_functions: dict[str, Callable[..., Any]] = {}  # by their paths

Function = TypeVar("Function", bound=Callable[..., Any])


def compilable(function: Function) -> Function:
    """Mark a function or method that `as_one_operator` may call."""
    path = f"{function.__module__}.{function.__qualname__}"
    vars(function)["path"] = path
    _functions[path] = function
    return function


class Compilable(nn.Module):
    """A module that can be an argument of `as_one_operator`.

    An operator takes only tensors, so the module has a handle by which it is found again.
    """

    def __init__(self) -> None:
        super().__init__()
        self._take_handle()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._take_handle()  # a copy must not stand for its original

    def _take_handle(self) -> None:
        _modules[id(self)] = self
        self._handle = torch.tensor(id(self), device="cpu")


def as_one_operator(
    function: Any,
    results: list[Tensor],
    unknown: str = "",
    /,
    **arguments: Any,
) -> list[Tensor]:
    """Call `function(**arguments)` from traced code. `results` have the shapes and types it gives.

    An argument is a tensor, a `Ragged`, a `Compilable`, or a Python literal. Only the first result
    of floats has a gradient. If the data decides a size, `unknown` has a word for each result and
    a letter for each dimension. In "b. b.w", two results share the size b, and a dot is as given.
    """
    tensors = []
    layout = []  # for each argument: its name, its kind, and its value if it is a literal
    for name, value in arguments.items():
        if isinstance(value, Tensor):
            tensors.append(value)
            layout.append(f"('{name}', 'tensor', None)")
        elif isinstance(value, Ragged):
            tensors += [value.values, value.offsets]
            layout.append(f"('{name}', 'ragged', None)")
        elif isinstance(value, Compilable):
            tensors += [value._handle, *value.parameters()]
            layout.append(f"('{name}', 'module', None)")
        elif isinstance(value, int | float):
            # As a tensor, a number may change between calls without compiling again.
            dtype = torch.long if isinstance(value, int) else torch.double
            tensors.append(torch.ones((), dtype=dtype, device="cpu") * value)
            layout.append(f"('{name}', 'number', None)")
        else:
            layout.append(f"('{name}', 'literal', {value!r})")
    listed = f"[{', '.join(layout)}]"
    outputs: list[Tensor] = _call(function.path, listed, tensors, results, unknown)
    return outputs


def _with_parameters(module: nn.Module, tensors: dict[int, Tensor]) -> nn.Module:
    """A copy of the module that shares all but its parameters, which `tensors` has by their ids."""
    twin = copy.copy(module)
    parameters = module.named_parameters(recurse=False, remove_duplicate=False)
    vars(twin)["_parameters"] = {name: tensors[id(parameter)] for name, parameter in parameters}
    children = {}
    for name, child in module._modules.items():
        children[name] = None if child is None else _with_parameters(child, tensors)
    vars(twin)["_modules"] = children
    return twin


def _run(path: str, layout: str, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Undo what `as_one_operator` did to the arguments, and make the call."""
    remaining = iter(tensors)
    arguments: dict[str, Any] = {}
    for name, kind, literal in ast.literal_eval(layout):
        if kind == "tensor":
            arguments[name] = next(remaining)
        elif kind == "ragged":
            arguments[name] = Ragged(next(remaining), next(remaining))
        elif kind == "number":
            arguments[name] = next(remaining).item()
        elif kind == "module":
            module = _modules[int(next(remaining))]
            parameters = {id(parameter): next(remaining) for parameter in module.parameters()}
            arguments[name] = _with_parameters(module, parameters)
        else:
            arguments[name] = literal
    outputs = _functions[path](**arguments)
    return [outputs] if isinstance(outputs, Tensor) else list(outputs)


def _first_of_floats(tensors: Sequence[Tensor]) -> int:
    """The place of the first tensor that holds floats, or 0 if none does."""
    for place, tensor in enumerate(tensors):
        if tensor.is_floating_point():
            return place
    return 0


def _fresh(tensor: Tensor) -> Tensor:
    """A contiguous copy. The compiler counts on results that share no memory with the inputs."""
    return tensor.clone(memory_format=torch.contiguous_format)


@torch.library.custom_op("ebmt::call", mutates_args=())
def _call(
    path: str, layout: str, tensors: list[Tensor], results: list[Tensor], unknown: str
) -> list[Tensor]:
    with torch.no_grad():
        outputs = _run(path, layout, tensors)
    return [_fresh(output.to(like.dtype)) for output, like in zip(outputs, results, strict=True)]


@_call.register_fake
def _shapes_of_call(
    path: str, layout: str, tensors: list[Tensor], results: list[Tensor], unknown: str
) -> list[Tensor]:
    """What the compiler runs in place of `_call`: empty tensors of the shapes of its results."""
    letters = sorted(set(unknown) - {".", " "})
    sizes = {letter: torch.library.get_ctx().new_dynamic_size() for letter in letters}
    shapes: list[list[Any]] = [list(result.shape) for result in results]
    for shape, word in zip(shapes, unknown.split(), strict=False):
        shape[:] = [sizes.get(letter, size) for letter, size in zip(word, shape, strict=True)]
    return [result.new_empty(shape) for result, shape in zip(results, shapes, strict=True)]


@torch.library.custom_op("ebmt::gradients", mutates_args=())
def _gradients(
    path: str, layout: str, tensors: list[Tensor], wanted: list[int], gradient: Tensor
) -> list[Tensor]:
    """The gradients of the `wanted` tensors. The call runs again, this time under autograd."""

    def first_result(*variables: Tensor) -> Tensor:
        inputs = list(tensors)
        for place, variable in zip(wanted, variables, strict=True):
            inputs[place] = variable
        outputs = _run(path, layout, inputs)
        return outputs[_first_of_floats(outputs)].to(gradient.dtype)

    # Plain autograd is switched off inside an operator, but `torch.func` is not.
    wanted_tensors = [tensors[place] for place in wanted]
    pull_back = torch.func.vjp(first_result, *wanted_tensors)[1]
    return [_fresh(input_gradient) for input_gradient in pull_back(gradient)]


@_gradients.register_fake
def _shapes_of_gradients(
    path: str, layout: str, tensors: list[Tensor], wanted: list[int], gradient: Tensor
) -> list[Tensor]:
    return [tensors[place].new_empty(tensors[place].shape) for place in wanted]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    """Keep what `_backward` will need of one `_call`."""
    ctx.path, ctx.layout, tensors, results, _ = inputs
    ctx.wanted = [place for place, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.result_count = len(results)
    ctx.differentiated = _first_of_floats(results)
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, output_gradients: list[Tensor]) -> tuple[Any, ...]:
    """A gradient, or None, for each of the five arguments of `_call`."""
    tensors = list(ctx.saved_tensors)
    gradient = output_gradients[ctx.differentiated]
    wanted = _gradients(ctx.path, ctx.layout, tensors, ctx.wanted, gradient)
    by_place = dict(zip(ctx.wanted, wanted, strict=True))
    gradients = [by_place.get(place) for place in range(len(tensors))]
    return None, None, gradients, [None] * ctx.result_count, None


_call.register_autograd(_backward, setup_context=_remember)
