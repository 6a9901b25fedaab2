"""How a component says which others it works with, and gets them.

class Editing(Component):
    neighbours = Needs(NeighbourSearch)  # `self.neighbours` is then that component
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any, Generic, TypeVar, cast

from ebmt_torch.errors import EbmtError

Kind = TypeVar("Kind")
Value = TypeVar("Value")


def of_kind(kind: Callable[..., Kind], components: Iterable[Any]) -> list[Kind]:
    """Those of the components that have this class or role."""
    return [each for each in components if kind in type(each).__mro__]


class Dependency(Generic[Value]):
    """A class attribute that `connect` fills in for each component, before it is trained."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, component: Any, owner: type) -> Value:
        # `connect` puts the value into the instance, which then hides this attribute.
        if component is not None:
            raise EbmtError(f"self.{self.name} is not there until `__init__` has ended")
        return cast(Value, self)

    def is_required(self, config: Any) -> bool:
        return False

    def among(self, components: Iterable[Any]) -> Any:
        return next(iter(of_kind(self.kind, components)), None)


class Needs(Dependency[Kind]):
    """A component that is added to the list if it is missing, always or `when(config)` is true."""

    def __init__(self, kind: type[Kind], when: Callable[[Any], object] = lambda _: True) -> None:
        super().__init__(kind)
        self.when = when

    def is_required(self, config: Any) -> bool:
        return bool(self.when(config))


class Uses(Dependency[Kind | None]):
    """A component that helps if it is in the list. If it is not, the attribute is None."""

    def __init__(self, kind: type[Kind]) -> None:
        super().__init__(kind)


class UsesAll(Dependency[list[Kind]]):
    """All the components that have a role."""

    def __init__(self, role: Callable[..., Kind]) -> None:
        super().__init__(role)

    def among(self, components: Iterable[Any]) -> Any:
        return of_kind(self.kind, components)


def dependencies(kind: type) -> list[Dependency[Any]]:
    """In the order in which the class and its bases declare them."""
    members = {name: x for base in kind.__mro__[::-1] for name, x in vars(base).items()}
    return of_kind(Dependency, members.values())


def connect(components: Collection[Any]) -> None:
    """Give each component those that it has declared."""
    for component in components:
        for each in dependencies(type(component)):
            # Not by `setattr`, or torch would save the other component inside this one too.
            vars(component)[each.name] = each.among(components)
