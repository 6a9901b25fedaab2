import json
from pathlib import Path

import pytest
import torch

import ebmt_torch
from ebmt_torch.training import checkpoint
from tests.toy import UNSEEN, toy_pairs, train

RELEASED = Path(__file__).parent / "checkpoints"


def test_saving_and_loading_changes_nothing(word_model, tmp_path):
    ebmt_torch.save(word_model, tmp_path)
    loaded, sources = ebmt_torch.load(tmp_path), [source for source, _ in UNSEEN]
    torch.testing.assert_close(loaded.state_dict(), word_model.state_dict(), check_device=False)
    assert (loaded.config, loaded.text) == (word_model.config, word_model.text)
    assert loaded.cpu().nbest(sources, 5) == word_model.nbest(sources, 5)


def test_a_failed_save_leaves_the_old_checkpoint_and_the_next_cleans_up(
    word_model, tmp_path, monkeypatch
):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    ebmt_torch.save(word_model, tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.json, "dump", full_disk)
        with pytest.raises(OSError, match="No space"):
            ebmt_torch.save(train(toy_pairs()[:5]), tmp_path)
    assert len(ebmt_torch.load(tmp_path).examples) == len(toy_pairs())
    ebmt_torch.save(train(toy_pairs()[:3]), tmp_path)
    assert len(list(tmp_path.glob("*.safetensors"))) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade ebmt-torch"),
        ({"sha256": "../../other"}, "damaged"),
        ({"model": {"name": "word", "_target_": "builtins.print"}}, "damaged"),
        ({"text": None}, "damaged"),
    ],
)
def test_a_bad_manifest_is_refused(word_model, tmp_path, change, message):
    ebmt_torch.save(word_model, tmp_path)
    path = tmp_path / "checkpoint.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ebmt_torch.EbmtError, match=message):
        ebmt_torch.load(tmp_path)


def test_a_flipped_bit_is_detected(word_model, tmp_path):
    ebmt_torch.save(word_model, tmp_path)
    (path,) = tmp_path.glob("*.safetensors")
    data = bytearray(path.read_bytes())
    data[-100] ^= 1
    path.write_bytes(data)
    with pytest.raises(ebmt_torch.EbmtError, match="checksum"):
        ebmt_torch.load(tmp_path)


@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT_VERSION + 1))
def test_every_format_version_still_opens(version):
    """These files were saved by the release that introduced each format. Never regenerate them."""
    cases = json.loads((RELEASED / f"v{version}" / "expected.json").read_text(encoding="utf-8"))
    assert cases
    for name, expected in cases.items():
        model = ebmt_torch.load(RELEASED / f"v{version}" / name)
        run = model.translate if isinstance(model, ebmt_torch.Translator) else model.predict
        assert run(list(expected)) == list(expected.values())
