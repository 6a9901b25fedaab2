"""`model=transformer`, and a pretrained network that is fine-tuned with the feature modules."""

import copy
import random
from itertools import chain

import pytest
import torch

import ebmt_torch
from ebmt_torch import EbmtError
from ebmt_torch.cli import main
from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural import FeatureCollator, load_network
from ebmt_torch.neural.backbone.scratch import ScratchConfig, ScratchNetwork
from ebmt_torch.neural.backbone.steps import DecoderSteps
from ebmt_torch.neural.decoding.alone import finished_lists
from ebmt_torch.stages.cache import Stages
from tests.toy import UNSEEN, config_of, toy_pairs, train, write_tsv

SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))
DEV = toy_pairs()[3::11]
REST = [pair for pair in toy_pairs() if pair not in DEV]
ALL = ["prior", "examples", "lexicon", "alignment", "collocations"]
SMALL = {
    "trees.parser": "off",
    "minus": ["joint"],
    "scratch.width": 32,
    "scratch.layers": 1,
    "finetune.steps": 10,
    "network_precision": "float32",
}


def transformer(**changes):
    return config_of("transformer", SMALL | changes)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("stages")


@pytest.fixture(scope="module")
def model(cache):
    return train(REST, transformer(network_features=ALL), DEV, stages=Stages(cache), rounds=1)


def test_it_translates_and_is_saved_and_cached(model, cache, tmp_path):
    assert model.translate(SOURCES) == TARGETS
    ebmt_torch.save(model, tmp_path)
    stages = Stages(cache)
    again = train(REST, transformer(network_features=ALL), DEV, stages=stages, rounds=1)
    assert stages.computed == []
    assert again.nbest(SOURCES, 3) == model.nbest(SOURCES, 3)
    # Mapped weights lie at other addresses, which can change the last bit of a product.
    loaded = ebmt_torch.load(tmp_path, "cpu")
    lists = (chain.from_iterable(each.nbest(SOURCES, 3)) for each in (loaded, model))
    for after, before in zip(*lists, strict=True):
        assert after.text == before.text
        assert after.features == pytest.approx(before.features, abs=1e-4)


def test_the_prior_makes_a_hardly_trained_network_as_good_as_the_hybrid(model, cache):
    def alone(features):
        config, stages = transformer(network_features=features, network_alone=True), Stages(cache)
        found = train(REST, config, DEV, stages=stages, rounds=1).translate(SOURCES)
        assert "drafts" not in stages.computed  # a sweep over the network shares the folds
        return found

    assert alone(["prior"]) == TARGETS != alone([])


@pytest.mark.parametrize(("scores", "weight"), [([9, 8, 7, 6, 5], 0), ([6, 7, 9, 8, 5], 1)])
def test_the_consensus_weight_that_dev_likes_is_saved(model, scores, weight, tmp_path):
    model, scores = copy.deepcopy(model), iter(scores)
    batch = model.engine.batch(list(map(model.foundation.source_language.tokenize, SOURCES)))
    lists, references = model.nbest(SOURCES, 3), list(zip(TARGETS))
    part = DevPart(batch, lambda: lists, references, lambda *_: next(scores))
    with torch.no_grad():
        model.components["network"].fit_on_dev([part], Stages(), ())
    ebmt_torch.save(model, tmp_path)
    for each in (model, ebmt_torch.load(tmp_path, "cpu")):
        network = each.components["network"].alphabet(each.foundation).network
        assert network.model.config.ebmt_consensus_weight == weight


def test_every_module_has_learned(model):
    learned = model.components["network"].open().model.ebmt_features
    assert learned.embeddings["examples"].any()
    assert learned.bias.weight.any()
    assert learned.lexicon.trust.weight.any()
    assert learned.prior.by_state.any()


@torch.no_grad()
def test_the_search_sees_the_features_as_training_does(model):
    maker = model.components["network"].maker(model.foundation)
    drafts = {SOURCES[0]: [(TARGETS[1], 0.0), (TARGETS[0], -1.0)]}
    inputs, outputs = maker.of_pairs(SOURCES, TARGETS, drafts)
    network, wanted = maker.alphabet.network, outputs[0]
    steps = DecoderSteps(network, inputs[::-1])
    found = [steps.logits[1]]
    for at, token in enumerate(wanted[:-1]):
        steps.advance(torch.tensor([int(at == 0)]), torch.tensor([token]))
        found.append(steps.logits[0])
    forced = network.logits(inputs[:1], [wanted])
    torch.testing.assert_close(torch.stack(found), forced, atol=1e-4, rtol=1e-4)


def test_it_keeps_what_its_corpus_never_had(model, tmp_path):
    ebmt_torch.save(model, tmp_path)
    model = ebmt_torch.load(tmp_path, "cpu")
    model.add(["We need quokkas."], ["我们需要袋鼠。"])
    lines = ["They need quokkas.", "We need 4096 apples.", "We like tea 🙂.", ""]
    found = model.translate(lines)
    assert found[:2] == ["他们需要袋鼠。", "我们需要4096个苹果。"]
    assert ("🙂" in found[2], found[3]) == (True, "")


def test_it_is_exported_with_its_modules(model, tmp_path):
    from transformers import AutoTokenizer

    ebmt_torch.save(model, tmp_path / "model")
    folder = tmp_path / "network"
    main(["export", f"checkpoint={tmp_path / 'model'}", "format=huggingface", f"output={folder}"])
    tokenizer = AutoTokenizer.from_pretrained(folder)
    batch = FeatureCollator(model, tokenizer, examples=1, lexicon=True, drafts={})(SOURCES)
    found = load_network(folder).generate(**batch, max_new_tokens=20)
    assert tokenizer.batch_decode(found, skip_special_tokens=True) == TARGETS


def test_a_plain_network_keeps_its_tuned_length_penalty_and_is_exported(tmp_path, monkeypatch):
    from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

    monkeypatch.setattr("ebmt_torch.neural.decoding.length_penalty._PENALTIES", [1.5])
    longer = {
        "finetune.steps": 200,
        "finetune.epochs": 0,
        "scratch.width": 64,
        "scratch.dropout": 0,
    }
    config = transformer(network_alone=True, exact_match=False, **longer)
    model = train(REST, config, DEV, rounds=1)
    ebmt_torch.save(model, tmp_path / "model")
    folder = tmp_path / "network"
    main(["export", f"checkpoint={tmp_path / 'model'}", "format=huggingface", f"output={folder}"])
    network = AutoModelForSeq2SeqLM.from_pretrained(folder)
    assert ebmt_torch.load(tmp_path / "model").components["network"].scratch.length_penalty == 1.5
    tokenizer = AutoTokenizer.from_pretrained(folder)
    found = network.generate(**tokenizer(SOURCES[0], return_tensors="pt"), max_new_tokens=12)
    assert tokenizer.batch_decode(found, skip_special_tokens=True) == model.translate(SOURCES[:1])


@pytest.mark.parametrize("is_packed", [True, False])
def test_a_plain_network_can_be_trained_as_one_with_modules_is(is_packed):
    model = train(toy_pairs()[:12], transformer(**{"scratch.packed": is_packed}), dev=False)
    has_biases = any(name.endswith("bias") for name in model.components["network"].tuned.sizes)
    assert has_biases != is_packed


def test_a_corpus_too_small_for_a_dev_set_still_trains_the_network():
    model = train(toy_pairs()[:12], transformer(), dev=False)
    assert model.components["network"].tuned.values.numel()
    assert model.translate(["I like tea ."]) == ["我喜欢茶。"]


def epochs_of(monkeypatch, pairs, config, **data):
    """The pairs of the first two epochs that the network would be trained on, as text."""

    def spy(network, stream, *_):
        batches = stream.batches(lambda rows, _: [rows], seed=0)
        for batch in (next(batches), next(batches)):
            sides = (map(network.text, side) for side in batch.pairs)
            epochs.append(list(zip(*sides, strict=True)))

    epochs = []
    monkeypatch.setattr("ebmt_torch.neural.training.lesson.finetune_network", spy)
    train(pairs, config, DEV[:1], **data)
    return epochs


def test_swapped_pairs_are_new_in_each_epoch_and_are_right_translations(monkeypatch):
    pairs = random.Random(0).sample(toy_pairs(), len(toy_pairs()) // 2)
    config = transformer(**{"scratch.swaps": 1.0}, network_alone=True)
    first, second = epochs_of(monkeypatch, pairs, config)
    assert len(first) == len(second) == 2 * len(pairs)
    assert first[len(pairs) :] != second[len(pairs) :]
    truth = dict(toy_pairs())
    new = {pair for pair in first if pair not in pairs and pair[0] in truth}
    assert len(new) > 5
    assert all(truth[source] == target for source, target in new)


def test_only_the_network_learns_from_synthetic_pairs(monkeypatch, tmp_path):
    path = write_tsv(tmp_path / "synthetic.tsv", [("We need quokkas.", "我们需要袋鼠。")])
    config = transformer(**{"scratch.swaps": 0.0}, network_alone=True)
    for epoch in epochs_of(monkeypatch, REST, config, synthetic=path):
        assert epoch[len(REST) :] == [("We need quokkas.", "我们需要袋鼠。")]
    with pytest.raises(EbmtError, match="only a network that is trained learns from"):
        train(REST, config_of("hybrid"), DEV, synthetic=path)


def test_rows_with_modules_share_the_plain_network(model, cache):
    stages = Stages(cache)
    train(REST, transformer(network_features=["lexicon"]), DEV, stages=stages, rounds=1)
    assert "modules" in stages.computed
    assert "network" not in stages.computed


@torch.no_grad()
def test_a_finished_translation_has_the_log_probability_that_the_network_gives_it():
    longer = {"finetune.steps": 100, "finetune.epochs": 0, "scratch.dropout": 0}
    model = train(REST, transformer(network_alone=True, **longer), DEV[:1])
    network = model.components["network"].alphabet(model.foundation).network
    inputs = network.inputs(SOURCES)
    for ids, options in zip(inputs, finished_lists(network, inputs, 3), strict=True):
        (output,) = network.outputs([options[0].text])
        log_probs = network.logits([ids], [output]).log_softmax(1)
        expected = log_probs[range(len(output)), output].sum()
        assert options[0].log_probability == pytest.approx(float(expected), abs=1e-3)


def test_no_candidate_of_the_network_replaces_an_unknown_name():
    longer = {"finetune.steps": 100, "finetune.epochs": 0, "scratch.dropout": 0}
    model = train(REST, transformer(**longer), DEV, rounds=1)
    (options,) = model.nbest(["We need Zorbek."], 50)
    assert "Zorbek" in options[0].text
    by_network = [option for option in options if option.features["hybrid_loss"] == -6]
    hybrid = train(REST, config_of("hybrid", minus=["joint"]), DEV, rounds=1)
    by_hybrid = {option.text for option in hybrid.nbest(["We need Zorbek."], 50)[0]}
    assert all("Zorbek" in x.text or x.text in by_hybrid for x in by_network)


def test_its_subwords_spell_any_text():
    scratch = ScratchNetwork(ScratchConfig(width=32))
    scratch.fit([text for pair in toy_pairs() for text in pair], seed=0)
    tokenizer = scratch.open()[1]
    for text in ("We need 茶。", "Ünseen 🙂 袋鼠 10³"):
        assert tokenizer.decode(tokenizer(text)["input_ids"], skip_special_tokens=True) == text


@pytest.mark.parametrize(("family", "method"), [("m2m100", "full"), ("t5", "lora")])
def test_a_pretrained_network_is_fine_tuned_with_the_modules(networks, family, method, tmp_path):
    changes = {"network": networks(family), "finetune.method": method, "finetune.steps": 3}
    changes |= {"trees.parser": "off", "minus": ["joint"], "finetune.patience": 0}
    model = train(REST, config_of("neural", changes, network_features=ALL[1:]), DEV)
    ebmt_torch.save(model, tmp_path)
    loaded = ebmt_torch.load(tmp_path, "cpu")
    assert loaded.components["network"].open().model.ebmt_features.lexicon.trust.weight.any()
    assert loaded.nbest(SOURCES, 3) == model.nbest(SOURCES, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network_features": ["voice"]}, "voice, which needs a model of Japanese input"),
        ({"network_features": ["drafts"]}, "network_features"),
        ({"finetune.steps": 0, "finetune.epochs": 0}, "must be trained"),
        ({"finetune.method": "lora"}, "LoRA adapts a pretrained network"),
        ({"scratch.width": 50}, "multiple of 32"),
    ],
)
def test_settings_that_cannot_work_are_refused(changes, message):
    with pytest.raises(EbmtError, match=message):
        train(REST, transformer(**changes), DEV)
