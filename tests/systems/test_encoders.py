"""`model.encoder`, under each model that takes it."""

import copy
import json

import pytest

import ebmt_torch
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.stages.cache import Stages
from tests import chinese, japanese
from tests.devices import FAKE_GPU, FakeGpu
from tests.networks import saved_encoder
from tests.toy import config_of, train, write_tsv

CHINESE, JAPANESE = chinese.chinese_pairs(), japanese.japanese_pairs()
CLAUSE, ENGLISH = chinese.UNSEEN[0]
TRAINED_THROUGH = {"encoder_epochs": 1, "encoder_learning_rate": 0.003}


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    text = "".join(x + y for x, y in CHINESE + JAPANESE)
    return saved_encoder(tmp_path_factory.mktemp("encoder"), text)


@pytest.fixture(autouse=True)
def small_reader(monkeypatch):
    monkeypatch.setattr("ebmt_torch.models.tagging.reader._WIDTH", 24)


@pytest.fixture
def labels(tmp_path):
    """A random encoder spoils the links that clauses would be projected through."""
    return write_tsv(tmp_path / "clauses", [[x] for x in chinese.clause_columns()])


def encoders_of(model):
    return [x for x in model.modules() if isinstance(x, TextEncoder)]


def reloaded(model, folder):
    ebmt_torch.save(model, folder)
    return ebmt_torch.load(folder, "cpu")


@pytest.mark.parametrize(
    ("name", "pairs", "line", "start"),
    [
        ("clauses", CHINESE, CLAUSE, "我们需要[妈妈买的苹果]。"),
        ("voice", JAPANESE, "魚は母に食べられた。", "passive"),
        ("aligner", CHINESE, f"{CLAUSE}\t{ENGLISH}", "0-0 "),
    ],
    ids=["clauses", "voice", "aligner"],
)
def test_states_are_cached_and_a_trained_encoder_is_saved(
    encoder, tmp_path, name, pairs, line, start
):
    def trained(stages, **settings):
        dev = {"voice": [(line, start)]}.get(name)
        config = config_of(name, encoder=encoder, **settings)
        return train(pairs, config, dev or False, stages=stages)

    runs = [Stages(tmp_path / "cache") for _ in range(2)]
    frozen, tuned = trained(runs[0]), trained(runs[1], **TRAINED_THROUGH)
    reading = "similarities" if name == "aligner" else "encoder states"
    assert [x.computed.count(reading) for x in runs] == [1, name == "aligner"]
    assert [any(x.tuned.sizes for x in encoders_of(y)) for y in (frozen, tuned)] == [False, True]
    for model in (frozen, tuned):
        assert model.predict([line, ""])[0].startswith(start)
        for other in (reloaded(model, tmp_path / "model"), copy.deepcopy(model)):
            assert other.predict([line]) == model.predict([line])


def test_the_seed_of_a_run_reaches_the_tagger_through_the_cache(encoder, labels, tmp_path):
    def projection(seed):
        settings = {"model.encoder": encoder, "cache_dir": str(tmp_path), "seed": seed}
        model = ebmt_torch.train(labels, "clauses", settings=settings)
        return model.for_columns.encoded.reader.projection

    assert not projection(0).equal(projection(1))


def test_one_key_reaches_the_aligner_and_the_tagger_of_a_translator(encoder, labels, tmp_path):
    model = train(CHINESE, config_of("transducer", encoder=encoder), clauses=labels)
    model = reloaded(model, tmp_path)
    assert len(encoders_of(model)) == 2  # the voice classifier is idle
    saved = json.loads((tmp_path / "checkpoint.json").read_text())["model"]
    assert saved["clauses"]["tagger"]["encoder_revision"] == saved["encoder_revision"] is not None
    assert model.explain([CLAUSE])[0]["alignment"]
    ebmt_torch.expected_bleu_loss(model, [CLAUSE], [[ENGLISH]]).backward()
    assert model.components.clauses.finder.encoded.reader.projection.grad.any()
    model.add(["老师喜欢猫。"], ["The teacher likes cats."])
    assert "cats" in model.translate(["我们需要猫。"])[0]


def test_a_component_may_have_an_encoder_alone(encoder):
    model = train(JAPANESE, config_of("hiero", {"voice.classifier.encoder": encoder}))
    assert encoders_of(model) == [model.components.voice.tagger.encoded.encoder]
    assert model.translate([japanese.UNSEEN[0][0]]) == [japanese.UNSEEN[0][1]]


def test_a_component_may_train_the_shared_encoder_alone():
    changes = {"encoder": "a/b", "encoder_layer": 3, "clauses.tagger.encoder_epochs": 2}
    config = config_of("transducer", changes)
    tagger = config.of_component["clauses"].tagger
    assert (tagger.encoder, tagger.encoder_layer, tagger.encoder_epochs) == ("a/b", 3, 2)
    assert config.encoder_epochs == 0


@pytest.mark.parametrize("name", ["aligner", "clauses", "voice", "hiero"])
def test_a_key_without_its_encoder_gets_one_warning(name, caplog):
    train(JAPANESE if name == "voice" else CHINESE, config_of(name, encoder_epochs=1), False)
    assert caplog.text.count("encoder_epochs has no effect without an encoder") == 1


def test_without_the_key_there_is_no_encoder_and_a_missing_one_stops_all_training(
    word_model, tmp_path
):
    assert not encoders_of(word_model)
    with pytest.raises(ebmt_torch.EbmtError, match="no safetensors"):
        train(CHINESE, config_of("hiero", encoder=str(tmp_path)), stages=(stages := Stages()))
    assert stages.computed == []


@pytest.mark.parametrize(
    ("name", "pairs"), [("transducer", CHINESE), ("hiero", JAPANESE)], ids=["zh", "ja"]
)
def test_nothing_mixes_devices(encoder, labels, name, pairs, monkeypatch):
    copies = [
        Pinned.of(encoder).open_encoder(None) for _ in range(12)
    ]  # out of the stand-in's sight
    monkeypatch.setattr(Pinned, "open_encoder", lambda *_: copies.pop())
    monkeypatch.setattr("ebmt_torch.components.clauses.encoded._EPOCHS", 1)
    monkeypatch.setattr("ebmt_torch.components.clauses.encoded._LEAST_STEPS", 1)
    config = config_of(name, encoder=encoder, **TRAINED_THROUGH)
    with FakeGpu():
        model = train(pairs[:30], config, device=FAKE_GPU, clauses=labels)
        assert all(model.translate([pairs[-1][0]]))
        assert {x.device for x in (*model.parameters(), *model.buffers())} == {FAKE_GPU}
