"""What a paper must state about a run: the code, the libraries, the machine and the files."""

import hashlib
import json
import platform
import re
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, distribution, version
from pathlib import Path
from typing import Any, cast

import psutil
import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import file_checksum
from ebmt_torch.io.paths import files_of
from ebmt_torch.ops.budget import GIGABYTE
from ebmt_torch.ops.parallel import rank_count

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = "torch", "numpy", "sacrebleu", "sentencepiece", "hydra-core", "transformers"


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _commit() -> str | None:
    """That of a checkout, with `-dirty` if it has changes; or the one that pip installed from."""
    with suppress(OSError, subprocess.CalledProcessError, PackageNotFoundError):
        if (_PACKAGE.parent / ".git").exists() and (_PACKAGE.parent / "configs").is_dir():
            command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
            return subprocess.check_output(command, cwd=_PACKAGE, text=True).strip()
        origin = json.loads(distribution("ebmt-torch").read_text("direct_url.json") or "{}")
        return cast(str | None, origin.get("vcs_info", {}).get("commit_id"))
    return None


def software() -> dict[str, Any]:
    libraries = {name: found for name in _LIBRARIES if (found := _version(name))}
    libraries["python"] = platform.python_version()
    return {"version": _version("ebmt-torch"), "commit": _commit(), "libraries": libraries}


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


def file_hashes(names: Mapping[str, str | None]) -> dict[str, str]:
    """By key: the SHA-256 of the file that it names, or of the hashes of several files."""
    hashes = {}
    for key, name in names.items():
        with suppress(EbmtError):  # it is no file, or training will say that it is missing
            paths = [path for path, _ in files_of(name, lambda _: True)] if name else []
            if own := [file_checksum(path) for path in paths if path.is_file()]:
                joined = hashlib.sha256("".join(own).encode()).hexdigest()
                hashes[key] = joined if own[1:] else own[0]
    return hashes
