"""The versions of the libraries that a result depends on."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

_ALWAYS_USED = "torch numpy sacrebleu sentencepiece sacremoses rjieba sudachidict-core opencc"


def versions_of(packages: Iterable[str]) -> dict[str, str]:
    """Of those that are installed."""
    found = {}
    for package in packages:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


@cache
def core_versions() -> dict[str, str]:
    return versions_of(_ALWAYS_USED.split())
