import json
import math
from collections import Counter
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import ebmt_torch
from ebmt_torch.checkpoint import folder as checkpoint
from ebmt_torch.io.settings import merged
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import KeyIndex, tensor_json
from tests.toy import TRANSLATORS, UNSEEN, config_of, toy_pairs, train

RELEASED = Path(__file__).parent / "checkpoints"


def content(name, tensor):
    """A later release may add fields to JSON data, which an old checkpoint leaves empty."""
    data = tensor.numpy().tobytes()
    if not name.endswith("_extra_state"):
        return data
    return repr(
        json.loads(data, object_hook=lambda x: {k: v for k, v in x.items() if v not in ({}, "")})
    )


def contents(state):
    return Counter(content(*each) for each in state.items())


def opened_whole_without_encoders(folder, monkeypatch):
    monkeypatch.delattr(Pinned, "open_encoder")
    model, saved = ebmt_torch.load(folder, "cpu"), load_file(next(folder.glob("*.safetensors")))
    assert not contents(saved) - contents(model.state_dict())
    return model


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
    assert len(ebmt_torch.load(tmp_path).foundation.examples) == len(toy_pairs())
    ebmt_torch.save(train(toy_pairs()[:3]), tmp_path)
    assert len(list(tmp_path.glob("*.safetensors"))) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade ebmt-torch"),
        ({"xxh3_128": "../../other"}, "damaged"),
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
def test_every_format_version_still_opens(version, request):
    """These files were saved by the release that introduced each format. Never regenerate them."""
    cases = json.loads((RELEASED / f"v{version}" / "expected.json").read_text(encoding="utf-8"))
    assert cases
    for name, expected in cases.items():  # the last may need a network, and skip without it
        model = ebmt_torch.load(RELEASED / f"v{version}" / name)
        if name == "neural":
            request.getfixturevalue("t5_small")
        run = model.translate if isinstance(model, ebmt_torch.Translator) else model.predict
        assert run(list(expected)) == list(expected.values())


def test_format_2_with_a_new_network_gives_its_releases_scores(tmp_path):
    ebmt_torch.save(ebmt_torch.load(RELEASED / "v2" / "transformer"), tmp_path)
    for folder in (RELEASED / "v2" / "transformer", tmp_path):
        (translations,) = ebmt_torch.load(folder, "cpu").nbest(["You like cocoa."], 2)
        assert [x.text for x in translations] == ["你喜欢cocoa。", "你喜欢coa。"]
        scores = [x.features["network"] for x in translations]
        assert scores == pytest.approx([-0.07023, -2.92966], abs=1e-3)


def test_format_2_with_encoders_opens_whole_without_fetching_them(monkeypatch):
    """Its aligner, its voice classifier and `meanings` each name one."""
    model = opened_whole_without_encoders(RELEASED / "v2" / "encoded", monkeypatch)
    assert model.components.meanings.index.first.shape == (142, 384)
    assert model.components.voice.tagger.encoded.weight.any()
    revisions = model.config.encoder_revision, model.components.meanings.config.encoder_revision
    assert all(x.startswith("e8f8c211") for x in revisions)


def test_format_2_with_an_encoder_under_the_clause_tagger_gives_the_same_emissions(monkeypatch):
    """It was saved with narrow layers, to keep the file small."""
    monkeypatch.setattr("ebmt_torch.models.tagging.reader._WIDTH", 4)
    model = opened_whole_without_encoders(RELEASED / "v2" / "encoded_clauses", monkeypatch)
    states = Ragged.from_lists([[0] * 3]).with_values(torch.arange(3 * 384.0).sin().view(3, 384))
    emissions = model.for_columns.encoded.reader(states, torch.tensor([-7, 600, 3]))
    assert emissions[0, :, 1].tolist() == pytest.approx([-0.49808, -0.41496, -0.28360], abs=1e-4)


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError("Tried to allocate"), RuntimeError("CUDA error: out of memory")],
)
def test_a_full_gpu_is_not_taken_for_damage(word_model, tmp_path, monkeypatch, error):
    def full(*_):
        raise error

    ebmt_torch.save(word_model, tmp_path)
    monkeypatch.setattr(torch.Tensor, "to", full)
    with pytest.raises(ebmt_torch.EbmtError, match=r"^device=\w+ is out of memory"):
        ebmt_torch.load(tmp_path)


@pytest.mark.parametrize("name", TRANSLATORS)
def test_format_1_opens_whole_and_saves_as_the_present_format(name, tmp_path):
    old = load_file(next((RELEASED / "v1" / name).glob("*.safetensors")))
    ebmt_torch.save(ebmt_torch.load(RELEASED / "v1" / name), tmp_path)
    model = ebmt_torch.load(tmp_path, "cpu")
    for key, weights in (("weights", model.weights), ("first_pass", model.search_weights)):
        values = old.pop(f"{key}.weight", weights.weight)
        assert sorted(values[values != 0].tolist()) == sorted(
            x for x in weights.weight.tolist() if x
        )
    assert model.weights.as_dict()["added_sentences"] == pytest.approx(20, abs=1)

    del old["memory.trained_rows"]  # `examples.added` says the same

    for side in ("source_language", "target_language"):  # JSON, which has gained keys
        before = tensor_json(old.pop(f"{side}._extra_state"))
        now = tensor_json(getattr(model.foundation, side).get_extra_state())
        assert merged(now, before) == now

    kept = {k: x for k, x in old.items() if k[:4] != "lms." and not k.endswith(".slots")}
    assert not contents(kept) - contents(model.state_dict())
    for table in model.modules():  # their slots are placed anew
        if isinstance(table, KeyIndex):
            assert table.find(table.keys).tolist() == list(range(len(table)))
    words = model.foundation.target_language.vocabulary.words
    for kind in (x for x in ("words", "characters") if len(old[f"lms.{x}.depth"])):
        lm = getattr(model.components.lm, kind)
        values = torch.tensor(list(lm.to_arpa([*words, *range(1000)]).values())) * math.log(10)
        stored = torch.stack([old[f"lms.{kind}.{x}"] for x in ("log_prob", "log_backoff")], 1)
        torch.testing.assert_close(values[2:], stored[4:], atol=1e-4, rtol=0)  # after <s>


def test_a_setting_in_a_checkpoint_is_never_evaluated(tmp_path):
    model = train(toy_pairs()[:5], config_of("hybrid", minus=["joint"]))
    model.components.trees.config.parser = "\\${oc.env:HOME} ${oc.env:HOME}"
    ebmt_torch.save(model, tmp_path)
    assert ebmt_torch.load(tmp_path).config == model.config
