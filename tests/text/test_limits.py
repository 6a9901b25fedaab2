import gzip
import subprocess
import sys

import pytest

from ebmt_torch import EbmtError
from ebmt_torch.components.trees.parses import read_trees
from ebmt_torch.limits import MAX_BYTES, MAX_TREE_DEPTH, MAX_TREE_WORDS

CAPPED = """
import resource, sys
from ebmt_torch import EbmtError
from ebmt_torch.io.files import read_lines, stream_lines
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (100 << 20),) * 2)
for read, path in zip([read_lines] * 3 + [lambda x: list(stream_lines(x))], sys.argv[1:]):
    try:
        read(path)
    except EbmtError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap reads /proc")
def test_huge_files_are_refused_within_100_megabytes(tmp_path):
    with (tmp_path / "sparse").open("wb") as stream:
        stream.truncate(MAX_BYTES + 1)
    (tmp_path / "line").write_bytes(gzip.compress(b"a" * (1 << 22)) * 300)
    (tmp_path / "lines").write_bytes(gzip.compress(b"\n" * (1 << 22)) * 300)
    command = sys.executable, "-c", CAPPED, "sparse", "lines", "line", "line"
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    limits = [line.split()[-3] for line in result.stdout.splitlines()]
    assert limits == ["bytes;", "lines;", "bytes;", "characters;"]


def chain(words, head):
    return [f"{n}\ta\t_\tX\t_\t_\t{head(n)}\tdep\t_\t_" for n in range(1, words + 1)]


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda n: ["(X " * n + "a" + ")" * n], MAX_TREE_DEPTH),
        (lambda n: ["(X " + "(Y a)" * n + ")"], MAX_TREE_WORDS),
        (lambda n: chain(n, lambda at: at - 1), MAX_TREE_DEPTH),
        (lambda n: chain(n, lambda at: int(at > 1)), MAX_TREE_WORDS),
    ],
)
def test_a_tree_may_reach_its_limit_but_not_pass_it(make, limit):
    assert len(read_trees(make(limit), "f")) == 1
    with pytest.raises(EbmtError, match=f"limit of {limit:,}"):
        read_trees(make(limit + 1), "f")
