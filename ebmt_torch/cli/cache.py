"""`ebmt cache`: list, shrink or clear the cache of training stages."""

import shutil
import time
from dataclasses import dataclass

from ebmt_torch.cli.console import write_lines
from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.budget import GIGABYTE
from ebmt_torch.ops.kernel_files import KERNELS
from ebmt_torch.paths import cache_folder
from ebmt_torch.stages.store import STAGES, CacheEntry, entries, shrink


@dataclass
class CacheOptions:
    """The keys of `ebmt cache`."""

    cache_dir: str | None = None  # by default ~/.cache/ebmt-torch
    clear: bool = False  # remove every stage, and the compiled kernels
    cache_limit: float | None = None  # gigabytes to shrink it to


def _describe(entry: CacheEntry) -> str:
    used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.last_used))
    return f"{used} {entry.size / 2**20:9.1f} MB  {entry.stage}"


def run(config: CacheOptions) -> None:
    folder = cache_folder(config.cache_dir) / STAGES
    limit = 0 if config.clear else config.cache_limit
    if limit is not None:
        require_at_least(0, cache_limit=limit)
        shrink(folder, limit * GIGABYTE)
    if config.clear:
        shutil.rmtree(cache_folder(config.cache_dir) / KERNELS, ignore_errors=True)
    stages = [entry for entry in entries(folder) if entry.size]
    gigabytes = sum(stage.size for stage in stages) / GIGABYTE
    lines = [_describe(stage) for stage in stages]
    lines.append(f"{len(stages)} stages, {gigabytes:.2f} GB, in {folder}")
    write_lines(None, lines)
