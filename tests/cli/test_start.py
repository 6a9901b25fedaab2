"""What the command answers before it imports torch."""

import subprocess
import sys

import pytest

from ebmt_torch.cli.typos import refuse_typos
from ebmt_torch.components.registry import REGISTERED
from ebmt_torch.io.settings import flattened
from ebmt_torch.stages.code import is_ours
from ebmt_torch.systems.config import translator_defaults

WITHOUT_TORCH = """
import sys
sys.modules["torch"] = None
from ebmt_torch.cli import main
main()
"""


@pytest.mark.parametrize(
    ("arguments", "answer"),
    [
        (["--help"], "usage: ebmt VERB"),
        (["translate", "chekpoint=model"], "'chekpoint' is not an option here"),
        (["train", "model.serach.beam=3"], "'model.serach.beam' is not an option here"),
    ],
)
def test_it_answers_without_torch(arguments, answer):
    command = [sys.executable, "-c", WITHOUT_TORCH, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert answer in result.stdout + result.stderr


def test_no_key_of_a_model_is_taken_for_a_typo():
    plugins = [name for name, kind in REGISTERED.items() if not is_ours(kind)]
    settings = {key: x for key, x in translator_defaults().items() if key not in plugins}
    keys = flattened(settings, "model.")
    assert len(keys) > 100
    refuse_typos([f"{key}=1" for key in keys])
