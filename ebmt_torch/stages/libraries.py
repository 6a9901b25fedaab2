"""The versions of the libraries that a result depends on."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

_ALWAYS_USED = "torch numpy sacrebleu sentencepiece sacremoses rjieba sudachidict-core opencc"


def versions_of(packages: Iterable[str]) -> dict[str, str]:
    """Gives the version of each of these packages that is installed."""
    versions = {}
    for package in packages:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions


@cache
def core_versions() -> dict[str, str]:
    """Gives the versions that go into the cache key of every step of training."""
    return versions_of(_ALWAYS_USED.split())
