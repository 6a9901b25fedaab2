import io
import sys

import pytest

import ebmt_torch
from ebmt_torch.cli import main
from tests.toy import UNSEEN, toy_pairs, write_tsv


@pytest.fixture
def ebmt(tmp_path, monkeypatch, capsys, word_model):
    """Runs a command in a folder that has train.tsv, dev.tsv, test.tsv and a `model`."""
    monkeypatch.chdir(tmp_path)
    write_tsv(tmp_path / "train.tsv", toy_pairs())
    for name in ("dev.tsv", "test.tsv"):
        write_tsv(tmp_path / name, UNSEEN)
    ebmt_torch.save(word_model, "model")

    def run(*arguments, stdin=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        capsys.readouterr()
        main(list(arguments))
        return capsys.readouterr()

    return run
