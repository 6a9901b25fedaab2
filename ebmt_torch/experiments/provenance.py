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
from ebmt_torch.ops.parallel import rank_count
from ebmt_torch.stages.libraries import core_versions, versions_of

_PACKAGE = Path(__file__).resolve().parents[1]


def _commit() -> str | None:
    """That of a checkout, with `-dirty` if it has changes; or the one that pip installed from."""
    with suppress(OSError, subprocess.CalledProcessError, PackageNotFoundError):
        if (_PACKAGE.parent / ".git").exists() and (_PACKAGE.parent / "configs").is_dir():
            command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
            return subprocess.check_output(command, cwd=_PACKAGE, text=True).strip()
        origin = json.loads(distribution("ebmt-torch").read_text("direct_url.json") or "{}")
        return cast(str | None, origin.get("vcs_info", {}).get("commit_id"))
    return None


def software(device: str, has_network: bool) -> dict[str, Any]:
    """`platform` has what can change a result, and `libraries` some more."""
    of_networks = versions_of(["transformers"])
    others = versions_of(["hydra-core"]) | {"python": platform.python_version()}
    return {
        "version": versions_of(["ebmt-torch"]).get("ebmt-torch"),
        "commit": _commit(),
        "libraries": core_versions() | of_networks | others,
        "platform": {"device": device} | core_versions() | (of_networks if has_network else {}),
    }


def _processor() -> str:
    with suppress(OSError, IndexError):
        return str(re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0])
    return platform.processor() or platform.machine()


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def machine(device: torch.device) -> dict[str, Any]:
    """The peaks are those of the process, so a sweep's jobs share them unless it has a launcher."""
    is_gpu = device.type == "cuda"
    facts = {
        "device": torch.cuda.get_device_name(device) if is_gpu else _processor(),
        "threads": torch.get_num_threads(),
        "ranks": rank_count(),
        "peak_memory_gb": round(_peak_bytes() / GIGABYTE, 2),
    }
    if is_gpu:
        facts["peak_gpu_memory_gb"] = round(torch.cuda.max_memory_allocated(device) / GIGABYTE, 2)
    return facts
