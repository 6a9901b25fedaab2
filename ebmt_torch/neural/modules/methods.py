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
        names = [
            (parameter.name, parameter.kind) for parameter in self.__signature__.parameters.values()
        ]
        return _restored, (self.__func__, self.__self__, names)


def _restored(function: Callable[..., Any], owner: Any, names: list[Any]) -> OwnMethod:
    parameters = [inspect.Parameter(name, kind) for name, kind in names]
    return OwnMethod(function, owner, inspect.Signature(parameters))


def replace_method(
    owner: Any, name: str, function: Callable[..., Any], more_keywords: tuple[str, ...] = ()
) -> None:
    """Make `function`, which takes the owner first, this one object's method of that name.

    Its signature is the old method's, with `more_keywords` added. Hugging Face's Trainer reads it,
    and drops those columns of a data set that it does not name.
    """
    replaced = vars(owner).setdefault("ebmt_replaced", {})
    replaced[name] = vars(owner).get(name)  # None, if the method was simply that of its class
    parameters = list(inspect.signature(getattr(owner, name)).parameters.values())
    for keyword in more_keywords:
        parameters.append(inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=None))
    parameters.sort(key=lambda parameter: parameter.kind)  # `**options` stays last
    vars(owner)[name] = OwnMethod(function, owner, inspect.Signature(parameters))


def plain_method(owner: Any, name: str) -> Any:
    """The method that `replace_method` replaced, bound to its owner."""
    replaced = owner.ebmt_replaced[name]
    if replaced is not None:
        return replaced
    method_of_class = getattr(type(owner), name)
    return method_of_class.__get__(owner)
