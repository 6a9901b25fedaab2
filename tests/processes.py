"""Running `ebmt` as a process of its own."""

import os
import subprocess
import sys

EBMT = sys.executable, "-m", "ebmt_torch"
TORCHRUN = sys.executable, "-m", "torch.distributed.run", "--nnodes=1", "--nproc-per-node=2"


def start(*arguments, program=EBMT, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.Popen(
        [*program, *arguments], encoding="utf-8", env=environment, **pipes, **options
    )


def finish(process, stdin=""):
    out, log = process.communicate(stdin, timeout=300)
    assert process.returncode == 0, log
    return out, log
