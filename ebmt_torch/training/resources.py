"""What training a translator will need, and whether this machine has it.

The figures are fitted to the default system on Europarl; docs/results.md has the measurements.
"""

import logging
import math
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.budget import GIGABYTE, current_budget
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
    scratch: float

    @staticmethod
    def of(million_words: float) -> "Resources":
        sampled = min(million_words, _SAMPLED_WORDS)
        checkpoint = 0.1 * sampled + 0.09 * million_words
        memory = 0.7 + min(million_words, 1) + 0.5 * sampled + 0.015 * million_words
        return Resources(
            memory, checkpoint, checkpoint + 0.025 * million_words, 0.06 * million_words
        )

    def with_folds(self, million_words: float, share: float) -> "Resources":
        """When that share of the corpus is translated, by systems that are built without it."""
        lists = _LISTS_PER_MILLION_WORDS * million_words * share
        cache = self.cache * (1 + math.ceil(FOLDS * share)) + lists
        # The slots outweigh the lists a little, and are held twice while the folds are joined.
        return replace(self, memory=max(self.memory, 1 + 2.5 * lists), cache=cache)


def free_gigabytes() -> float:
    """Of memory."""
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.is_file() else ""
    return float(min(free, int(limit) if limit.isdecimal() else free)) / GIGABYTE


def _existing(path: Path) -> Path:
    return next(each for each in (path, *path.resolve().parents) if each.exists())


def _require_disk(wanted: list[tuple[Path, float]]) -> None:
    by_disk = Counter[int]()
    names = {}
    for path, gigabytes in wanted:
        disk = _existing(path).stat().st_dev
        by_disk[disk] += int(gigabytes * GIGABYTE)
        names[disk] = path
    for disk, size in by_disk.items():
        if (free := shutil.disk_usage(_existing(names[disk])).free) < size:
            raise EbmtError(
                f"training needs about {size / GIGABYTE:.1f} GB on the disk of {names[disk]}, "
                f"which has {free / GIGABYTE:.1f} GB free; make room, or choose another "
                "cache_dir or checkpoint"
            )


def check_resources(corpus: Pairs, run: Run) -> None:
    cache = run.stages.folder
    output = run.output
    device = run.device
    words = (corpus.sources.size + corpus.targets.size) / _BYTES_PER_WORD / 1e6
    needs = Resources.of(words)
    budget = current_budget()
    if run.tuning.on_corpus:
        needs = needs.with_folds(words, min(run.tuning.corpus_words / 1e6 / words, 1))
    # Without a cache, or on a GPU, the finished tables cannot be paged out.
    memory = needs.memory + needs.checkpoint * (cache is None and device.type == "cpu")
    wanted = [(budget.scratch or Path(tempfile.gettempdir()), needs.scratch)]
    if cache:  # what it holds may be this run's own stages, from before an interruption
        wanted.append((cache, max(needs.cache - sum(x.size for x in entries(cache)) / GIGABYTE, 0)))
    if output:
        wanted.append((output, needs.checkpoint))
    logger.info(
        "%s pairs, about %s words: expect to need %.1f GB of memory and %.2f GB of disk",
        f"{len(corpus):,}",
        f"{words * 1e6:,.0f}",
        memory,
        sum(size for _, size in wanted),
    )
    needed = f"training needs about {memory:.1f} GB of memory"
    if memory > (free := free_gigabytes()):
        raise EbmtError(f"{needed}, but this machine has {free:.1f} GB free; use a smaller corpus")
    if memory > budget.gigabytes:
        raise EbmtError(f"{needed}, which is more than memory={budget.gigabytes:g}; raise that")
    if device.type == "cuda" and (free := torch.cuda.mem_get_info(device)[1] / GIGABYTE) < (
        memory + needs.checkpoint
    ):
        raise EbmtError(
            f"training needs about {memory + needs.checkpoint:.1f} GB on the GPU, which has "
            f"{free:.1f} GB; use device=cpu, and load the checkpoint on the GPU"
        )
    _require_disk(wanted)
