"""Giving one network a method of our own, while its class stays as it is."""

import inspect
from collections.abc import Callable
from typing import Any


class OwnMethod:
    """A function bound to one object. Python's own bound method would not survive pickling."""

    def __init__(self, function: Callable[..., Any], owner: Any, signature: inspect.Signature):
        # By these names, accelerate and transformers take it for a method.
        self.__func__ = function
        self.__self__ = owner
        self.__name__ = function.__name__
        self.__signature__ = signature

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__func__(self.__self__, *arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        # A signature's types and defaults may not be picklable, and only its names are needed.
        names = [(each.name, each.kind) for each in self.__signature__.parameters.values()]
        return _restored, (self.__func__, self.__self__, names)


def _restored(function: Callable[..., Any], owner: Any, names: list[Any]) -> OwnMethod:
    parameters = [inspect.Parameter(name, kind) for name, kind in names]
    return OwnMethod(function, owner, inspect.Signature(parameters))


def replace_method(
    owner: Any, name: str, function: Callable[..., Any], more_keywords: tuple[str, ...] = ()
) -> None:
    """`function` takes the owner first. Trainer keeps a data set's columns by these keywords."""
    vars(owner).setdefault("ebmt_replaced", {})[name] = vars(owner).get(name)
    parameters = list(inspect.signature(getattr(owner, name)).parameters.values())
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters += [inspect.Parameter(key, keyword, default=None) for key in more_keywords]
    parameters.sort(key=lambda parameter: parameter.kind)  # `**options` stays last
    vars(owner)[name] = OwnMethod(function, owner, inspect.Signature(parameters))


def plain_method(owner: Any, name: str) -> Any:
    """The one that `replace_method` replaced."""
    return owner.ebmt_replaced[name] or getattr(type(owner), name).__get__(owner)
