from dataclasses import replace

import pytest
import torch

import ebmt_torch
from ebmt_torch.components.voice.wanted import UNWANTED_VOICE
from ebmt_torch.errors import EbmtError
from ebmt_torch.search.decoder import decode
from tests.devices import Watcher
from tests.japanese import UNSEEN, japanese_pairs, voice_labels
from tests.search.exhaustive import NO_PRUNING, best_strings
from tests.toy import batch_of, config_of, parameter_gradcheck, toy_pairs, train, write_tsv

SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))
PUBLISHED = {"mode": "hard", "words": False, "classifier": {"parser": "ginza", "features": "f1+f2"}}


@pytest.fixture(scope="module")
def model():
    return train(japanese_pairs(), config_of("hiero"))


def test_the_kbest_of_a_real_chart_equal_exhaustive_search(device):
    model = train(toy_pairs(), config_of("hiero", {"rules.per_source": 2}), device=device)
    forest = model.engine.forest(batch_of(model, ["We need tea today", "like 3 Zed", "I"]))
    found = decode(forest, model.weights, model.engine.state_scorers(), NO_PRUNING, 10)
    expected = [
        each[:10] for each in best_strings(forest, model.weights, model.engine.state_scorers())
    ]
    words, scores = zip(*(item for each in expected for item in each), strict=True)
    assert len(words) > 4
    assert list(map(tuple, found.outputs.tolist())) == list(words)
    assert model.weights(found.features).tolist() == pytest.approx(scores, abs=1e-3)


@pytest.mark.parametrize("voice", [{}, PUBLISHED], ids=["soft", "published"])
def test_a_parallel_corpus_is_all_that_voice_needs(voice):
    weights = {"passive_rules": 5.0, "potential_rules": 5.0}
    model = train(japanese_pairs(), config_of("hiero", voice=voice, weights=weights))
    passive, potential = (options[0] for options in model.nbest(SOURCES, 1))
    assert [passive.text, potential.text] == TARGETS
    assert passive.features["passive_rules"] > 0.3 > potential.features["passive_rules"]
    assert potential.features["potential_rules"] > 0.3 > passive.features["potential_rules"]


def test_voice_decides_between_two_readings_of_one_verb_form(tmp_path):
    pairs = [*japanese_pairs(), *[("食べられた。", "被吃了。"), ("食べられた。", "能吃了。")] * 3]
    pairs += [("パンは食べられた。", "面包被吃了。"), ("パンが食べられた。", "面包能吃了。")] * 3
    model = train(pairs, config_of("hiero", exact_match=False))
    for voice, expected in (("passive", "被吃了。"), ("potential", "能吃了。")):
        model.use_voices(write_tsv(tmp_path / "voices", [("食べられた。", voice)]))
        assert model.translate(["食べられた。"]) == [expected]


@pytest.mark.parametrize("preset", ["hiero", "hybrid"])
def test_a_wanted_voice_is_written_even_against_the_memory(preset):
    source = "パンは食べられた。"
    pairs = japanese_pairs() + [(source, "面包吃了。")] * 9
    pairs += [("肉は食べられた。", "肉被吃了。"), ("魚は食べられた。", "鱼能吃了。")] * 2
    model = train(pairs, config_of(preset))
    for voice, marker in (("passive", "被"), ("potential", "能"), ("other", ""), (None, "")):
        model.want_voice(voice)
        assert model.translate([source]) == [f"面包{marker}吃了。"]
    model.want_voice("other")
    assert model.translate(["肉は食べられた。"]) == ["肉吃了。"]
    model.want_voice("passive")
    assert model.nbest(["パン"], 1)[0][0].doubts == (UNWANTED_VOICE,)
    with pytest.raises(EbmtError, match="choose from passive"):
        model.want_voice("active")


def test_a_wanted_voice_is_not_bought_with_a_negation():
    pairs = japanese_pairs() + [("彼には賛成できません。", "我无法同意他。")] * 3
    pairs += [("彼には賛成します。", "我同意他。"), ("できません。", "。")] * 3
    model = train(pairs, config_of("hiero"))
    model.want_voice("other")
    [[best]] = model.nbest(["彼には賛成できません。"], 1)
    assert (best.text, best.doubts) == ("我无法同意他。", (UNWANTED_VOICE,))


def test_labels_are_used_when_given(tmp_path):
    swapped = {"passive": "potential", "potential": "passive", "other": "other"}
    labels = write_tsv(tmp_path / "voices", [(text, swapped[x]) for text, x in voice_labels()])
    model = train(japanese_pairs(), config_of("hiero"), voices=labels)
    assert model.components.voice.tagger(SOURCES).argmax(1).tolist() == [1, 0]


def test_gradients_reach_the_classifier_through_the_soft_mixture():
    model = train(japanese_pairs(), config_of("hiero")).double()
    sentences, classifier = (
        model.engine.segment(SOURCES)[0],
        model.components.voice.tagger.classifier,
    )
    model.weights(model(sentences, 3).features)[0].backward()
    assert classifier.linear.weight.grad.any()
    batch = model.engine.batch(sentences)
    forest = model.components.chart.graph(
        batch, model.components.rules.options(batch, batch.phrases([]))
    )
    forest = replace(
        forest, labels=replace(forest.labels, features=forest.labels.features.double())
    )

    def mixed():
        return model.components.voice.adapt_rules(
            model.engine.batch(sentences), forest
        ).labels.features

    assert parameter_gradcheck(classifier, mixed)


def test_unknown_kanji_are_respelled_and_odd_input_is_translated(model):
    lines = ["図書館は母に買われた。", "。", "Zed", "魚は食べられた。" * 400]
    outputs = model.translate(lines)
    assert "图书馆" in outputs[0]
    assert outputs[1:3] == lines[1:3]
    assert outputs[3].count("鱼") == 400


def test_no_tensor_is_made_on_the_default_device(tmp_path):
    with torch.device("meta"), Watcher():
        ebmt_torch.save(train(japanese_pairs(), config_of("hiero"), UNSEEN, rounds=1), tmp_path)
        assert ebmt_torch.load(tmp_path, "cpu").translate(SOURCES) == TARGETS
