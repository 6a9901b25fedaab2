import os
import random
import socket
from functools import cache
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from ebmt_torch import EbmtError
from ebmt_torch.models.pretrained.hub import Pinned
from tests.interface import interface_pairs
from tests.networks import saved_network
from tests.processes import TORCHRUN
from tests.toy import config_of, toy_pairs, train

# No compiler is to run beside the tests. Those of kernels ask for one themselves.
os.environ["EBMT_COMPILE"] = "never"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def isolated(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    torch.manual_seed(0)
    random.seed(0)


@pytest.fixture(scope="session")
def shared():
    """Public corpora and sample files that are not part of the project."""
    folder = Path(os.environ.get("EBMT_SHARED") or Path(__file__).parents[2] / "shared")
    if not folder.is_dir():
        pytest.skip("needs the public sample files; set EBMT_SHARED to their folder")
    return folder


@pytest.fixture(scope="session")
def word_model():
    return train(toy_pairs())


@pytest.fixture(scope="session")
def french_model():
    return train(interface_pairs(), config_of("hybrid", minus=["joint"]))


@pytest.fixture(scope="session")
def networks(tmp_path_factory):
    """Gives the folder of a tiny network of each family."""
    return cache(lambda family: saved_network(family, tmp_path_factory.mktemp("network")))


@pytest.fixture(scope="session")
def t5_small():
    name = "google-t5/t5-small"
    try:
        Pinned.of(name).open()
    except EbmtError as error:
        pytest.skip(f"needs the Hugging Face hub: {error}")
    return name


# Batches so small that the toy corpus gives each rank several.
SMALL_BATCHES = """
import sys
from ebmt_torch.cli import main
from ebmt_torch.models.alignment import batch
from ebmt_torch.models.collocations import mwa
from ebmt_torch.models.grammar import rule_counts
batch._CELLS_PER_BATCH = mwa.CELLS_PER_BATCH = rule_counts._TOKENS_PER_BATCH = 400
main(sys.argv[1:])
"""


@pytest.fixture
def two_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    Path("small.py").write_text(SMALL_BATCHES)
    return *TORCHRUN, "--master-addr=127.0.0.1", f"--master-port={port}", "small.py"
