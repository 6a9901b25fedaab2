"""What training a translator will need, and whether this machine has it.

The figures are fitted to the default system on Europarl; docs/results.md has the measurements.

A `Run` has the settings of the training, and its `Budget` is the memory that the user allows, with
a folder for temporary files. The *cache* is a folder with the result of each step, or *stage*, of
training. With `tuning.on_corpus`, parts of the corpus (*folds*) are each translated by a system
that is built from the rest, which takes more of both.
"""

import logging
import math
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.budget import GIGABYTE, Budget, current_budget
from ebmt_torch.stages.store import entries
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training.folds import FOLDS
from ebmt_torch.training.run import Run

logger = logging.getLogger(__name__)

_BYTES_PER_WORD = 13  # of both sides' text, for each source word
_SAMPLED_WORDS = 2.0  # millions: up to here, the aligner and collocations grow with the corpus
_LISTS_PER_MILLION_WORDS = 2.5  # gigabytes, on Tatoeba; longer sentences take half
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


@dataclass(frozen=True)
class Resources:
    """The memory and disk that training takes, in gigabytes."""

    memory: float  # apart from mapped files, which the system can page out
    checkpoint: float
    cache: float
    scratch: float  # temporary files

    @staticmethod
    def of(million_words: float) -> "Resources":
        """Estimates the needs for a corpus of so many million source words."""
        sampled = min(million_words, _SAMPLED_WORDS)
        checkpoint = 0.1 * sampled + 0.09 * million_words
        memory = 0.7 + min(million_words, 1) + 0.5 * sampled + 0.015 * million_words
        cache = checkpoint + 0.025 * million_words
        scratch = 0.06 * million_words
        return Resources(memory, checkpoint, cache, scratch)

    def with_folds(self, million_words: float, share: float) -> "Resources":
        """Adds the needs of `tuning.on_corpus`, which translates this share of the corpus.

        It builds one more system for each fold of that share, and keeps all their n-best lists.
        """
        lists = _LISTS_PER_MILLION_WORDS * million_words * share
        systems = 1 + math.ceil(FOLDS * share)
        cache = self.cache * systems + lists
        # The lists' hashed features are a little larger than the lists, and are in memory twice
        # while the folds are joined.
        memory = max(self.memory, 1 + 2.5 * lists)
        return replace(self, memory=memory, cache=cache)


class _DiskNeed(NamedTuple):
    folder: Path
    gigabytes: float


def free_gigabytes() -> float:
    """Gives the memory that this process may use, counting what it holds already."""
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    if _CONTAINER_LIMIT.is_file():
        limit = _CONTAINER_LIMIT.read_text().strip()
        if limit.isdecimal():  # it is "max" if there is none
            free = min(free, int(limit))
    return float(free) / GIGABYTE


def _nearest_existing(path: Path) -> Path:
    """Gives the path, or the closest folder above it that exists."""
    return next(folder for folder in (path, *path.resolve().parents) if folder.exists())


def _disk_needs(needs: Resources, run: Run, budget: Budget) -> list[_DiskNeed]:
    """Says how much will be written to each folder."""
    scratch = budget.scratch or Path(tempfile.gettempdir())
    disk_needs = [_DiskNeed(scratch, needs.scratch)]
    cache = run.stages.folder
    if cache:  # what it holds may be this run's own stages, from before an interruption
        already_cached = sum(entry.size for entry in entries(cache)) / GIGABYTE
        disk_needs.append(_DiskNeed(cache, max(needs.cache - already_cached, 0)))
    if run.output:
        disk_needs.append(_DiskNeed(run.output, needs.checkpoint))
    return disk_needs


def _require_disk(disk_needs: list[_DiskNeed]) -> None:
    """Adds up the needs of the folders that share a disk, and refuses if one has too little."""
    bytes_by_disk: Counter[int] = Counter()
    folder_by_disk = {}
    for folder, gigabytes in disk_needs:
        disk = _nearest_existing(folder).stat().st_dev
        bytes_by_disk[disk] += int(gigabytes * GIGABYTE)
        folder_by_disk[disk] = folder
    for disk, size in bytes_by_disk.items():
        folder = folder_by_disk[disk]
        free = shutil.disk_usage(_nearest_existing(folder)).free
        if free < size:
            raise EbmtError(
                f"training needs about {size / GIGABYTE:.1f} GB on the disk of {folder}, "
                f"which has {free / GIGABYTE:.1f} GB free; make room, or choose another "
                "cache_dir or checkpoint"
            )


def _require_memory(gigabytes: float, budget: Budget) -> None:
    needed = f"training needs about {gigabytes:.1f} GB of memory"
    free = free_gigabytes()
    if gigabytes > free:
        raise EbmtError(f"{needed}, but this machine has {free:.1f} GB free; use a smaller corpus")
    if gigabytes > budget.gigabytes:
        raise EbmtError(f"{needed}, which is more than memory={budget.gigabytes:g}; raise that")


def _require_gpu_memory(gigabytes: float, device: torch.device) -> None:
    _, total_bytes = torch.cuda.mem_get_info(device)
    total = total_bytes / GIGABYTE
    if total < gigabytes:
        raise EbmtError(
            f"training needs about {gigabytes:.1f} GB on the GPU, which has "
            f"{total:.1f} GB; use device=cpu, and load the checkpoint on the GPU"
        )


def check_resources(corpus: Pairs, run: Run) -> None:
    """Logs what training on this corpus will need, and refuses if the machine lacks it."""
    million_words = (corpus.sources.size + corpus.targets.size) / _BYTES_PER_WORD / 1e6
    needs = Resources.of(million_words)
    if run.tuning.on_corpus:
        share = min(run.tuning.corpus_words / 1e6 / million_words, 1)
        needs = needs.with_folds(million_words, share)
    memory = needs.memory
    if run.stages.folder is None and run.device.type == "cpu":
        memory += needs.checkpoint  # without a cache, the finished tables cannot be paged out
    budget = current_budget()
    disk_needs = _disk_needs(needs, run, budget)
    logger.info(
        "%s pairs, about %s words: expect to need %.1f GB of memory and %.2f GB of disk",
        f"{len(corpus):,}",
        f"{million_words * 1e6:,.0f}",
        memory,
        max(sum(need.gigabytes for need in disk_needs), 0.01),
    )
    _require_memory(memory, budget)
    if run.device.type == "cuda":  # a GPU holds the finished tables too
        _require_gpu_memory(memory + needs.checkpoint, run.device)
    _require_disk(disk_needs)
