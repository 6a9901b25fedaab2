import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.toy import UNSEEN, toy_pairs, write_tsv

ROOT = Path(__file__).parents[1]
SOURCE, TARGET = UNSEEN[0]


def run(*command, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, encoding="utf-8", **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_trains_and_translates(origin, tmp_path):
    pip = sys.executable, "-m", "pip"
    if origin == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy of the project is not a git checkout")
    site = tmp_path / "site"
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--target", site, package)
    assert (site / "ebmt_torch" / "configs" / "train.yaml").exists()

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    corpus = write_tsv(tmp_path / "train.tsv", toy_pairs())
    run(site / "bin" / "ebmt", "train", f"data.train={corpus}", "checkpoint=m", **outside)
    script = f"import ebmt_torch as e; print(e.__file__, *e.load('m').translate([{SOURCE!r}]))"
    expected = f"{site / 'ebmt_torch' / '__init__.py'} {TARGET}\n"
    assert run(sys.executable, "-c", script, **outside) == expected


def test_the_top_level_scripts(tmp_path):
    corpus, checkpoint = write_tsv(tmp_path / "train.tsv", toy_pairs()), f"checkpoint={tmp_path}"
    run(sys.executable, ROOT / "train.py", f"data.train={corpus}", checkpoint)
    assert run(sys.executable, ROOT / "translate.py", checkpoint, input=SOURCE) == f"{TARGET}\n"


def test_the_demo_installs_no_extra(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    steps = run("make", "--dry-run", "demo", cwd=tmp_path).splitlines()
    assert [step.split()[-1] for step in steps if "pip install" in step] == ["."]
