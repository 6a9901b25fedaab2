"""How a component says which others it works with, and gets them.

It declares each as a class attribute: `Needs`, `Uses` or `UsesAll`. Once all the components of a
system are made, `connect` puts the other components themselves under those names.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any, Generic, TypeVar, cast

from ebmt_torch.errors import EbmtError

Kind = TypeVar("Kind")
Value = TypeVar("Value")


def of_kind(kind: Callable[..., Kind], components: Iterable[Any]) -> list[Kind]:
    """Those of the components that have this class or role."""
    return [component for component in components if kind in type(component).__mro__]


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
        """Whether the other component must be added to a system, given this one's settings."""
        return False

    def among(self, components: Iterable[Any]) -> Any:
        """The value of the attribute, in a system of these components."""
        matches = of_kind(self.kind, components)
        return matches[0] if matches else None


class Needs(Dependency[Kind]):
    """A component that is added to the list if it is missing, always or `when(config)` is true.

    >>> class Counts: ...  # in a real system, both are subclasses of `Component`
    >>> class Rarity:
    ...     counts = Needs(Counts)
    >>> counts, rarity = Counts(), Rarity()
    >>> connect([counts, rarity])  # a translator does this
    >>> rarity.counts is counts
    True
    """

    def __init__(self, kind: type[Kind], when: Callable[[Any], object] = lambda _: True) -> None:
        super().__init__(kind)
        self.when = when

    def is_required(self, config: Any) -> bool:
        return bool(self.when(config))


class Uses(Dependency[Kind | None]):
    """A component that helps if it is in the list. If it is not, the attribute is None.

    >>> class Counts: ...  # in a real system, both are subclasses of `Component`
    >>> class Rarity:
    ...     counts = Uses(Counts)
    >>> rarity = Rarity()
    >>> connect([rarity])  # a translator does this
    >>> rarity.counts is None
    True
    """

    def __init__(self, kind: type[Kind]) -> None:
        super().__init__(kind)


class UsesAll(Dependency[list[Kind]]):
    """A list of all the components that have a role.

    >>> from ebmt_torch.components.roles import ReadsInput
    >>> class Speller(ReadsInput):  # in a real system, both are subclasses of `Component` too
    ...     def read(self, sentence, foundation):
    ...         return sentence
    >>> class Logger:
    ...     readers = UsesAll(ReadsInput)
    >>> speller, logger = Speller(), Logger()
    >>> connect([speller, logger])  # a translator does this
    >>> logger.readers == [speller]
    True
    """

    def __init__(self, role: Callable[..., Kind]) -> None:
        super().__init__(role)

    def among(self, components: Iterable[Any]) -> Any:
        return of_kind(self.kind, components)


def dependencies(kind: type) -> list[Dependency[Any]]:
    """The dependencies of a class, in the order in which its bases and it declare them."""
    attributes: dict[str, Any] = {}
    for base in reversed(kind.__mro__):  # so that a subclass overrules its bases
        attributes.update(vars(base))
    return of_kind(Dependency, attributes.values())


def connect(components: Collection[Any]) -> None:
    """Give each component those that it has declared."""
    for component in components:
        for dependency in dependencies(type(component)):
            # Not by `setattr`, or torch would save the other component inside this one too.
            vars(component)[dependency.name] = dependency.among(components)
