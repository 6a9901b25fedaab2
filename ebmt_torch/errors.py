"""The one exception that reports a mistake in a user's files or options, and checks that raise it.

Most checks take their options by keyword, so that the message can name the one that is wrong.
"""

from collections.abc import Collection
from numbers import Integral, Real


class EbmtError(ValueError):
    """Bad input. The message is one line that names the cause and, if there is one, the remedy.

    >>> try:
    ...     require_at_least(1, beam=0)
    ... except EbmtError as error:
    ...     print(error)
    beam must be at least 1, not 0
    """


def require_choice(option: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise EbmtError(f"{option}={value} is not valid; choose from {', '.join(choices)}")


def require_at_least(minimum: float, **options: float) -> None:
    for option, value in options.items():
        if not value >= minimum:  # unlike `<`, this refuses NaN too
            raise EbmtError(f"{option} must be at least {minimum}, not {value}")


def require_count(**options: object) -> None:
    """Refuses any option that is not a whole number of at least 1."""
    for option, value in options.items():
        if not isinstance(value, Integral) or int(value) < 1:
            given = value if isinstance(value, Real) else f"a {type(value).__name__}"
            raise EbmtError(f"{option} must be a whole number of at least 1, not {given}")


def require_fitted(module: object, is_fitted: bool) -> None:
    """Refuses the use of a module that has not been trained."""
    if not is_fitted:
        name = type(module).__name__
        raise EbmtError(f"this {name} has learned nothing yet; call fit or load_state_dict first")


def require_share(**options: float) -> None:
    """Refuses any option that is not between 0 and 1."""
    for option, value in options.items():
        if not 0 <= value <= 1:
            raise EbmtError(f"{option} must be between 0 and 1, as in 0.7 for 70%, not {value}")
