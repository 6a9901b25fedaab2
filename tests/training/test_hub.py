"""Model cards, and checkpoints by their id. The hub here is a cache on the disk."""

import shutil
from pathlib import Path

import huggingface_hub
import pytest

import ebmt_torch
from ebmt_torch import EbmtError
from ebmt_torch.cli import main
from tests.toy import UNSEEN, toy_pairs, write_tsv

SOURCE, TARGET = UNSEEN[0]


@pytest.fixture
def published(word_model, tmp_path, monkeypatch):
    """As if `someone/tea` had been downloaded once, and the hub were now away."""
    repository, commit = tmp_path / "hub" / "models--someone--tea", "1" * 40
    ebmt_torch.save(word_model, repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    for name in ("main", "v1"):
        (repository / "refs" / name).write_text(commit)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.chdir(tmp_path)
    return repository / "snapshots" / commit


def test_a_checkpoint_opens_by_its_id(published, capsys):
    for name in ("someone/tea", "someone/tea@v1"):
        assert ebmt_torch.load(name).translate([SOURCE]) == [TARGET]
    main(["translate", "checkpoint=someone/tea", f"input={write_tsv(Path('in.txt'), [[SOURCE]])}"])
    assert capsys.readouterr().out == f"{TARGET}\n"
    with pytest.raises(
        EbmtError, match="someone/coffee is not a folder here, and the hub does not"
    ):
        ebmt_torch.load("someone/coffee")
    Path("someone").mkdir()
    with pytest.raises(EbmtError, match="someone/tea is not a checkpoint"):
        ebmt_torch.load("someone/tea")


def test_adding_to_a_published_model_writes_a_folder_of_ones_own(published):
    before, pairs = sorted(published.iterdir()), write_tsv(Path("new.tsv"), [("Cocoa", "可可")])
    with pytest.raises(SystemExit, match="give output="):
        main(["add", "checkpoint=someone/tea", f"input={pairs}"])
    main(["add", "checkpoint=someone/tea", f"input={pairs}", "output=mine"])
    assert ebmt_torch.load("mine").translate(["Cocoa"]) == ["可可"]
    assert sorted(published.iterdir()) == before
    card = Path("mine/README.md").read_text("utf-8")
    assert "1 of them were added after training" in card
    assert "dev BLEU: " in card


def test_the_card_has_the_data_the_scores_and_the_config_but_no_folder(tmp_path):
    corpus, test = (
        write_tsv(tmp_path / "a<b>.tsv", toy_pairs()),
        write_tsv(tmp_path / "t.tsv", UNSEEN),
    )
    model = ebmt_torch.train(corpus, "word", test, settings={"data.test": test})
    ebmt_torch.save(model, tmp_path / "model")
    card = huggingface_hub.ModelCard.load(tmp_path / "model" / "README.md")
    assert (card.data.language, card.data.pipeline_tag) == (["en", "zh"], "translation")
    for fact in (
        "      name: a<b>.tsv",
        f"pairs: {len(toy_pairs())}",
        "test BLEU: 100.0",
        "beam: 6",
    ):
        assert fact in card.text
    assert str(tmp_path) not in card.text


def test_a_readme_that_is_somebodys_work_is_kept(word_model, tmp_path):
    ebmt_torch.save(word_model, tmp_path / "edited")
    shutil.copytree(tmp_path / "edited", tmp_path / "theirs")
    edited = (
        (tmp_path / "edited" / "README.md").read_text("utf-8").replace("## Data", "## Our data")
    )
    for name, text in (("edited", edited), ("theirs", "Notes")):
        (tmp_path / name / "README.md").write_text(text, "utf-8")
        ebmt_torch.save(word_model, tmp_path / name)
        assert (tmp_path / name / "README.md").read_text("utf-8") == text
