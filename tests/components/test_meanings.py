"""Examples that a sentence encoder finds."""

import json

import pytest
import torch
import transformers
from torch.nn.functional import normalize

import ebmt_torch
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.retrieval.vectors import VectorIndex
from ebmt_torch.stages.cache import Stages
from tests.devices import FAKE_GPU, FakeGpu
from tests.networks import saved_encoder
from tests.toy import UNSEEN, batch_of, config_of, toy_pairs, train

SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = saved_encoder(tmp_path_factory.mktemp("encoder"), "".join(x for x, _ in toy_pairs()))
    return lambda: config_of("hiero", {"meanings.encoder": folder}, components=["meanings"])


@pytest.fixture
def encoded(monkeypatch):
    """All the texts that go through the encoder."""
    texts, encode = [], TextEncoder.of_texts
    monkeypatch.setattr(TextEncoder, "of_texts", lambda own, x: texts.extend(x) or encode(own, x))
    return texts


@pytest.mark.parametrize(("first", "later", "count"), [(30, 9, 5), (14, 0, 10), (2, 1, 10)])
def test_the_search_in_steps_finds_what_sorting_all_does(first, later, count, monkeypatch):
    monkeypatch.setattr("ebmt_torch.retrieval.vectors._VECTORS_PER_STEP", 7)
    vectors, queries = normalize(torch.randn(first + later, 6)).half(), torch.randn(8, 6)
    index, retired = VectorIndex(), torch.arange(1, first + later, 3)
    index.store(torch.arange(first), vectors[:first])
    index.append(vectors[first:])
    found = index.nearest(queries, count, retired)
    for number, row in enumerate((queries @ vectors.float().T).tolist()):
        live = [at for at, cosine in enumerate(row) if cosine > 0 and at not in retired]
        wanted, own = sorted(live, key=lambda at: -row[at])[:count], found.sentence == number
        assert found.example[own].tolist() == wanted
        assert found.similarity[own].tolist() == pytest.approx([row[x] for x in wanted], abs=1e-5)


def test_a_vector_is_the_mean_of_the_last_layer(config):
    component = train(toy_pairs(), config()).components.meanings
    tokenizer, network = (
        x.from_pretrained(component.config.encoder)
        for x in (transformers.AutoTokenizer, transformers.AutoModel)
    )
    states = network(**tokenizer(toy_pairs()[3][0], return_tensors="pt"))[0][0, 1:-1]
    wanted = normalize(states.mean(0), dim=0)
    assert component.index.first[3].tolist() == pytest.approx(wanted.tolist(), abs=0.03)


def test_it_is_cached_and_saved_with_the_revision_of_its_encoder(config, tmp_path):
    runs = [Stages(tmp_path / "cache") for _ in range(2)]
    first, second = (train(toy_pairs(), config(), stages=x) for x in runs)
    assert ["meanings" in x.computed for x in runs] == [True, False]
    ebmt_torch.save(second, tmp_path / "model")
    saved = json.loads((tmp_path / "model" / "checkpoint.json").read_text())["model"]["meanings"]
    assert saved["encoder_revision"] == Pinned.of(saved["encoder"]).revision
    loaded = ebmt_torch.load(tmp_path / "model", "cpu")
    assert loaded.translate(SOURCES) == TARGETS
    (before,), (after,) = (x.nbest(SOURCES[:1], 1)[0] for x in (first, loaded))
    assert after.features == before.features
    assert min(after.features["meant_words"], after.features["meant_ngrams"]) > 0
    assert all(loaded.translate(["𠮷", "\u200b.", "tea " * 300]))


def test_an_added_pair_votes_at_once_and_a_replaced_one_no_longer(config):
    model = train(toy_pairs(), config())

    def votes():
        # No word is shared, but the encoder knows neither character, and so reads them alike.
        batch, ids = batch_of(model, ["λ"]), model.foundation.target_language.vocabulary.ids
        words = torch.tensor([ids.get(x, 0) for x in ("猫", "狗")])
        found = model.components.meanings.score_words(batch, words * 0, words)
        return (found["meant_words"] > 0).tolist()

    assert votes() == [False, False]
    model.add(["ω"], ["猫"])
    assert votes() == [True, False]
    model.add(["ω"], ["狗"])
    assert votes() == [False, True]


def test_a_system_that_is_built_again_encodes_only_the_new_sources(config, encoded):
    pairs = toy_pairs()
    rebuilt = train(pairs, config(), dev=False)  # holds some pairs out, and then takes them back
    stored = [x for x in encoded if x == pairs[0][0]]
    assert len(stored) == 1
    whole = train(pairs, config()).components.meanings.index
    assert torch.allclose(rebuilt.components.meanings.index.first, whole.first, atol=0.03)


def test_nothing_mixes_devices(config, monkeypatch):
    settings = config()
    copy = Pinned.of(settings.of_component["meanings"].encoder).open_encoder(None)
    monkeypatch.setattr(Pinned, "open_encoder", lambda *_: copy)  # out of the stand-in's sight
    with FakeGpu():
        model = train(toy_pairs()[:30], settings, device=FAKE_GPU)
        model.add(["We need cocoa."], ["我们需要可可。"])
        assert all(model.translate(SOURCES))
        assert {x.device for x in model.buffers()} == {FAKE_GPU}
