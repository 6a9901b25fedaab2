"""Hooks that stay on a network's layers, and act only while they have been given a state.

A hook is a plain function, and what it needs lies on the layer for the length of one pass. So a
network can be pickled, copied by peft and compiled, which hooks that come and go would prevent.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

Hook = Callable[..., Any]


def hook_state(layer: nn.Module, hook: Hook) -> Any:
    """What `hooked` has given this hook, or None."""
    return layer.ebmt_states[hook.__name__]  # type: ignore[index]


@contextmanager
def hooked(layer: nn.Module, hook: Hook, state: Any, is_before: bool = False) -> Iterator[None]:
    """Within this context, the hook finds this state on the layer. It is registered at first use.

    The hook runs after the layer, or, with `is_before`, before it and with its keyword arguments.
    """
    states = vars(layer).setdefault("ebmt_states", {})
    if hook.__name__ not in states:
        if is_before:
            layer.register_forward_pre_hook(hook, with_kwargs=True)
        else:
            layer.register_forward_hook(hook)
    earlier = states.get(hook.__name__)
    states[hook.__name__] = state
    try:
        yield
    finally:
        states[hook.__name__] = earlier
