"""What a paper must state about a run: the code, the libraries and the machine."""

import json
import platform
import re
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path
from typing import Any, cast

import psutil
import torch

from ebmt_torch.ops.budget import GIGABYTE
from ebmt_torch.ops.parallel import process_count
from ebmt_torch.paths import PACKAGE
from ebmt_torch.stages.libraries import core_versions, versions_of

_PROCESSOR_NAME = re.compile(r"model name\s*: (.*)")  # as in `model name : AMD EPYC 7B13`


def _commit() -> str | None:
    """The commit of a checkout, with `-dirty` if it has changes; or the one that pip installed."""
    root = PACKAGE.parent
    with suppress(OSError, subprocess.CalledProcessError, PackageNotFoundError):
        if (root / ".git").exists() and (root / "configs").is_dir():
            command = ["git", "describe", "--always", "--dirty", "--exclude=*"]  # never a tag
            return subprocess.check_output(command, cwd=PACKAGE, text=True).strip()
        origin_text = distribution("ebmt-torch").read_text("direct_url.json")
        origin = json.loads(origin_text or "{}")
        return cast(str | None, origin.get("vcs_info", {}).get("commit_id"))
    return None


def software(device: str, has_network: bool) -> dict[str, Any]:
    """The versions of our code and of the libraries.

    `platform` has only what can change a result, and `libraries` has some more.
    """
    core = core_versions()
    for_networks = versions_of(["transformers"])
    others = versions_of(["hydra-core"]) | {"python": platform.python_version()}
    affects_results = {"device": device} | core
    if has_network:
        affects_results |= for_networks
    return {
        "version": versions_of(["ebmt-torch"]).get("ebmt-torch"),
        "commit": _commit(),
        "libraries": core | for_networks | others,
        "platform": affects_results,
    }


def _processor() -> str:
    with suppress(OSError):  # only Linux has this file
        match = _PROCESSOR_NAME.search(Path("/proc/cpuinfo").read_text())
        if match:
            return match[1]
    return platform.processor() or platform.machine()


def _peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts bytes, and Linux kilobytes
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def machine(device: torch.device) -> dict[str, Any]:
    """The hardware, and the peaks of memory so far.

    The peaks are those of the process, so a sweep's jobs share them unless it has a launcher.
    """
    is_gpu = device.type == "cuda"
    facts = {
        "device": torch.cuda.get_device_name(device) if is_gpu else _processor(),
        "threads": torch.get_num_threads(),
        "ranks": process_count(),
        "peak_memory_gb": round(_peak_bytes() / GIGABYTE, 2),
    }
    if is_gpu:
        facts["peak_gpu_memory_gb"] = round(torch.cuda.max_memory_allocated(device) / GIGABYTE, 2)
    return facts
