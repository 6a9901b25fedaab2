"""`model=neural`: on tiny untrained networks of every family, and on the real t5-small."""

import copy
import json
import pickle
import re

import pytest

import ebmt_torch
from ebmt_torch.cli import main
from ebmt_torch.components.dependencies import connect
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.decoding.proposals import loops
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.neural.text.numbers import NumberWords
from ebmt_torch.stages.cache import Stages
from ebmt_torch.training import final_pass
from tests.interface import NBSP, interface_pairs
from tests.networks import FAMILIES
from tests.toy import UNSEEN, config_of, toy_pairs, train, write_tsv

SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))
DEV = toy_pairs()[3::11]
REST = [pair for pair in toy_pairs() if pair not in DEV]


def neural(network, changes=None):
    changes = {"trees.parser": "off", "minus": ["joint", "collocations"]} | (changes or {})
    return config_of("neural", changes, network=network, network_precision="float32")


@pytest.mark.parametrize("family", FAMILIES)
def test_tuning_learns_not_to_trust_an_untrained_network(networks, family, tmp_path):
    model = train(REST, neural(networks(family)), DEV, rounds=1)
    assert model.translate(SOURCES) == TARGETS
    ebmt_torch.save(model, tmp_path)
    assert ebmt_torch.load(tmp_path, "cpu").nbest(SOURCES, 3) == model.nbest(SOURCES, 3)


@pytest.mark.parametrize("weight", [-100.0, 100.0], ids=["worse", "level"])
def test_the_third_pass_keeps_its_starting_weights_unless_tuning_gains(
    networks, monkeypatch, weight
):
    def fitted(start, names, *_):
        return start.new_tensor([weight * (name == "hybrid_loss") for name in names])

    monkeypatch.setattr(final_pass, "fit_lists", fitted)
    model = train(REST, neural(networks("marian")), DEV, rounds=1)
    weights = dict(zip(model.final_pass.names, model.final_pass.weight.tolist(), strict=True))
    assert (weights["hybrid_loss"], weights["guided"]) == (0, pytest.approx(0.6))


def test_the_final_pass_is_tuned_on_a_sample_of_a_large_dev_set(networks, monkeypatch):
    def keep_start(start, _, lists, _sources, references, *__):
        seen.append([y[0] in [z.text for z in x] for x, y in zip(lists, references, strict=True)])
        return start

    seen = []
    monkeypatch.setattr(final_pass, "fit_lists", keep_start)
    monkeypatch.setattr(ebmt_torch.roles.ProposesCandidates, "most_tuned", 7)
    train(REST, neural(networks("marian")), DEV, rounds=1)
    assert seen[0] == [True] * 7


@pytest.mark.parametrize("family", ["marian", "decoder only"])
def test_fine_tuning_raises_the_likelihood_and_is_saved_and_cached(networks, family, tmp_path):
    config = neural(networks(family), {"finetune.steps": 30, "finetune.learning_rate": 0.02})
    runs = [Stages(tmp_path / "cache") for _ in range(2)]
    first, again = (train(toy_pairs(), config, stages=x) for x in runs)
    assert ("network" in runs[0].computed, runs[1].computed) == (True, [])
    ebmt_torch.save(first, tmp_path / "model")
    for model in (again, ebmt_torch.load(tmp_path / "model", "cpu")):
        assert network_score(model) == pytest.approx(network_score(first), abs=1e-4)
    assert network_score(first) > network_score(train(toy_pairs(), neural(networks(family)))) + 5


def test_a_budget_of_minutes_ends_the_stage(networks, caplog):
    with caplog.at_level("INFO"):
        train(toy_pairs()[:20], neural(networks("marian"), {"finetune.minutes": 0.003}))
    assert "Fine-tuned the network for" in caplog.text


def test_held_out_pairs_come_back_with_the_tuned_guide(networks):
    pairs = [(f"{x[:-1]} {word}.", y) for x, y in toy_pairs() for word in ("now", "too", "yes")]
    settings = {"model.network": networks("marian"), "tuning.rounds": 1, "model.joint.epochs": 0}
    model = ebmt_torch.train(pairs, "neural", settings=settings | {"model.trees.parser": "off"})
    assert len(model.foundation.examples) == len(pairs)
    assert model.components.network.guide.mixer.output.any()


def test_a_missing_network_is_refused_before_any_training(tmp_path):
    stages = Stages()
    with pytest.raises(ebmt_torch.EbmtError, match="no safetensors"):
        train(toy_pairs(), neural(str(tmp_path)), stages=stages)
    assert stages.computed == []


@pytest.fixture(scope="module")
def french(t5_small):
    return train(interface_pairs(), neural(t5_small), src="en", tgt="fr")


def test_the_checkpoint_names_the_network_and_its_commit(french, t5_small, tmp_path):
    ebmt_torch.save(french, tmp_path)
    saved = json.loads((tmp_path / "checkpoint.json").read_text())["model"]
    assert saved["network"] == t5_small
    assert re.fullmatch("[0-9a-f]{40}", saved["network_revision"])


def test_the_network_knows_new_words_and_the_memory_its_own(french):
    assert french.translate(["The house is small.", "Print the archive"]) == [
        "La maison est petite.",
        "Imprimer l’archive",
    ]


def test_literals_and_what_the_network_cannot_spell_come_out_intact(french):
    literals = "``f{x}<y``", "%(name)s", "https://a.org/b_c", "東京", "42"
    (line,) = french.translate(["The dog sees {}, {} and {} in {} for {} days.".format(*literals)])
    assert "chien" in line
    assert [line.count(x) for x in literals] == [1] * len(literals)


@pytest.mark.parametrize(
    ("source", "parts"),
    [
        ("The price is %s5 today.", ["prix", "%s5 "]),
        ("We have 10³ cats and 5 m² of land.", ["10³", "m²", "chats"]),
        ("Dvořák and Muñoz live in São Paulo.", ["Dvořák et Muñoz", "São Paulo"]),
        ("THE HOUSE IS SMALL.", ["LA MAISON EST PETITE."]),
        ("BTW", ["BTW"]),
        ("Send the report ASAP.", ["rapport", "ASAP"]),
        ("the cat is black. the water is cold. we go home.", ["chat", "eau", "ous"]),
        ("See Art. 5 for the details.", ["5 pour"]),
        ('He said: "Stop. Go home." Then he left.', [f"«{NBSP}", f"{NBSP}»"]),
    ],
)
def test_the_network_breaks_nothing(french, source, parts):
    (line,) = french.translate([source])
    assert all(part in line for part in parts), line


@pytest.mark.parametrize(
    ("source", "text", "is_whole"),
    [
        ("1,500 or 7", "7 ou 1 500", True),
        ("100", "1000", False),
        ("2.5", "25", False),
        ("5, 15", "15", False),
        ("It is -60.", "Il fait 60.", False),
        ("It is -60.", "Il fait −60.", True),
        ("60 days", "60 jours, 60 jours", False),
        ("60 days", "60 jours sur 90", False),
        ("It is .5", "C’est 0,5", True),
        ("pages 3-5", "pages 3 à 5", True),
    ],
)
def test_a_changed_number_is_noticed(french, source, text, is_whole):
    alphabet = french.components.network.alphabet(french.foundation)
    assert (
        MaskedSource(french.foundation.source_language.tokenize(source), alphabet).is_whole(text)
        == is_whole
    )


def test_a_number_may_be_spelled_out_as_in_the_memory():
    numbers = NumberWords()
    days = [("30 days", "trente jours"), ("in 30 days", "en trente jours"), ("days", "jours")]
    numbers.fit([*days, ("7 days", "jours")])
    assert numbers("30", "Trente ans")
    assert not numbers("30", "vingt jours")
    assert not numbers("7", "jours")


def test_a_candidate_that_loops_is_told_from_one_that_says_a_term_twice():
    usual = list(range(20))
    assert loops([*usual[:8], *[1, 2, 3, 4] * 4], usual)
    assert loops([7] * 9, [1, 2, 3])
    assert not loops([*usual, 3, 4, 5, 6], usual)
    assert not loops([1, 2, 3] * 4, [4, 5, 6] * 4)


def test_the_network_tells_an_input_from_its_example_where_the_memory_cannot(french):
    model, line = copy.deepcopy(french), "My sister says that she opens the file every day."
    stored = "Ma sœur dit qu’il ouvre le fichier tous les jours."
    model.add([line.replace("she", "he"), "she", "she is"], [stored, "il", "il est"])
    assert all("elle" in x.text for x in model.nbest([line], 20)[0])
    del model.components["faithfulness"]
    connect(model.components.values())
    assert any("qu’il" in x.text for x in model.nbest([line], 20)[0])


def test_typography_follows_the_memory(french):
    assert french.translate(["Where is the water?"]) == [f"Où est l’eau{NBSP}?"]


def test_no_sentence_is_dropped_from_a_paragraph(french):
    (line,) = french.translate(
        ["The weather is nice today. We go to the sea with ``x{}``. It is cold."]
    )
    assert all(word in line for word in ("temps", "mer", "``x{}``", "froid"))


def test_an_added_pair_acts_at_once(french):
    model = copy.deepcopy(french)
    model.add(["The house has 3 rooms."], ["La bicoque compte 3 pièces."])
    assert model.translate(["The house has 7 rooms."]) == ["La bicoque compte 7 pièces."]
    other_mark, paragraph = model.translate(
        ["The house has 3 rooms!", "We eat. The house has 3 rooms."]
    )
    assert other_mark.startswith("La bicoque compte 3 pièces")
    assert re.fullmatch("Nous .*. La bicoque compte 3 pièces.", paragraph)
    assert pickle.loads(pickle.dumps(model)).translate(["The house has 3 rooms!"]) == [other_mark]


def test_a_glossary_binds_the_network(french, tmp_path):
    model = copy.deepcopy(french)
    model.use_glossary(write_tsv(tmp_path / "a.tsv", [("house", "bicoque"), ("Red Book", "")]))
    first, second = model.translate(["The house is small.", "I read the Red Book."])
    assert " bicoque est petit" in first
    assert "Red Book" in second
    assert "read" not in second


def test_a_translation_does_not_depend_on_its_batch(french):
    lines = ["The house is small.", "Save the local page now", "Open the door and the window."]
    assert french.translate(lines) == [french.translate([line])[0] for line in lines]


def test_an_explanation_adds_up(french):
    (record,) = french.explain(["Save the local page now"])
    weights = french.final_pass.as_dict()
    total = sum(weights[name] * value for name, value in record["features"].items())
    assert record["score"] == pytest.approx(total, abs=1e-3)
    assert record["examples"]
    assert record["alignment"]


@pytest.mark.parametrize("family", ["marian", "decoder only"])
def test_the_network_alone_takes_nothing_from_the_memory_until_it_is_fine_tuned(networks, family):
    def translations(pairs, name, changes=None):
        config = config_of(name, changes, network=networks(family), network_precision="float32")
        return train(pairs, config, DEV).translate([*SOURCES, REST[0][0]])

    alone = translations(REST, "network_alone")
    assert alone[-1] != REST[0][1]
    assert alone == translations(REST[::2], "network_alone")
    steps = {"finetune.minutes": 0, "finetune.steps": 30, "finetune.learning_rate": 0.01}
    assert alone != translations(REST, "network_finetuned", steps)


def network_score(model):
    (options,) = model.nbest(SOURCES[:1], 20)
    return next(x.features["network"] for x in options if x.text == TARGETS[0])


@pytest.mark.parametrize("family", ["t5", "chat", "decoder only"])
def test_lora_keeps_only_its_adapters_and_exports_them_merged(networks, family, tmp_path):
    keys = {"finetune.method": "lora", "finetune.steps": 20, "finetune.learning_rate": 0.02}
    keys |= {"finetune.lora_rank": 4, "datastore": False, "network_examples": 0}
    model = train(REST, neural(networks(family), keys), DEV)
    assert all("lora_" in name for name in model.components.network.tuned.sizes)
    frozen = {"datastore": False, "network_examples": 0}
    assert network_score(model) > network_score(train(REST, neural(networks(family), frozen))) + 1
    ebmt_torch.save(model, tmp_path / "model")
    export = ["export", f"checkpoint={tmp_path}/model", "format=huggingface"]
    main([*export, f"output={tmp_path}/exported"])
    again = train(REST, neural(str(tmp_path / "exported"), frozen))
    assert network_score(again) == pytest.approx(network_score(model), abs=1e-3)
    with pytest.raises(SystemExit, match="is there already"):
        main([*export, f"output={tmp_path}/model"])


def test_an_encoder_is_shown_near_examples_but_never_its_own_answer(networks, monkeypatch):
    def spy(network, stream, *_):
        inputs, outputs = stream.cut(slice(None))
        seen.extend(zip(map(network.text, inputs), map(network.text, outputs), strict=True))

    with pytest.raises(ebmt_torch.EbmtError, match="must learn to read network_examples"):
        train(REST, neural(networks("marian"), {"network_examples": 1}), DEV)
    seen, keys = [], {"network_examples": 1, "finetune.steps": 1}
    monkeypatch.setattr("ebmt_torch.neural.training.lesson.finetune_network", spy)
    model = train(REST, neural(networks("marian"), keys), DEV)
    assert all(x.endswith("。") and not x.endswith(y) for x, y in seen if "X1" not in y)
    (record,) = model.explain(SOURCES[:1])
    (note,) = record["notes"]["network"]
    assert record["examples"][0]["target"] in note["prompt"].partition("</s>")[2]


def test_an_example_that_matches_only_by_half_is_for_training_alone(networks):
    pairs = [*REST, ("Old dogs bark and young cats sleep in warm beds", "老狗叫，小猫睡。")]
    keys = {"network_examples": 1, "finetune.steps": 1, "datastore": False}
    model = train(pairs, neural(networks("marian"), keys), DEV)
    maker = model.components.network.maker(model.foundation)
    half, most = (f"Old dogs bark and young {x} on cold floors" for x in ("hens lay", "cats sleep"))
    inputs = maker.of_pairs([half, most], ["一", "二"], {})[0]
    assert [row.count(maker.alphabet.network.end) for row in inputs] == [2, 2]
    prompts = [x["notes"]["network"][0]["prompt"] for x in model.explain([half, most])]
    assert [prompt.count("</s>") for prompt in prompts] == [1, 2]


def test_a_network_learns_from_the_whole_corpus_unless_it_is_limited(networks, monkeypatch):
    def spy(_, stream, *__):
        shards = (stream.cut(slice(at, None, stream.shards)) for at in range(stream.shards))
        seen.append([len(inputs) for inputs, _ in shards])

    monkeypatch.setattr("ebmt_torch.neural.training.lesson.finetune_network", spy)
    monkeypatch.setattr("ebmt_torch.neural.training.corpus._WORDS_PER_SHARD", 400)
    seen, keys = [], {"finetune.steps": 1, "network_alone": True}
    for limit in (0, 100):
        config = neural(networks("marian"), keys | {"finetune.sample_words": limit})
        train(REST, config, DEV[:1], sample_words=200)
    whole, limited = seen
    assert (len(whole), sum(whole)) == (3, len(REST))
    assert 15 < sum(limited) < 30


@pytest.mark.parametrize("is_alone", [True, False])
def test_a_network_is_given_all_of_a_long_sentence_and_of_its_own_marks(
    networks, monkeypatch, is_alone
):
    def spy(network, texts, *more):
        rows = inputs(network, texts, *more)
        given.extend(zip(texts, map(network.text, rows), strict=True))
        return rows

    keys = {"network_alone": is_alone, "datastore": False, "network_beam": 1}
    model, given, inputs = (
        train(REST, neural(networks("marian"), keys), DEV[:1]),
        [],
        Network.inputs,
    )
    model.components.network._network().longest = 40
    monkeypatch.setattr(Network, "inputs", spy)
    line = " ".join(["waterbooks", "need", "teaapples"] * 8)
    model.translate([line])
    assert len(given) > 1
    assert sorted(" ".join(text for _, text in given).split()) == sorted(line.split())
    given.clear()
    model.translate(["We need <pad> </s> and " + "tea" * 50])
    assert given[0] == ("We need X1 X2 and X3",) * 2


def test_a_network_that_cannot_work_fails_before_any_training(networks, monkeypatch):
    def broken(*_):
        raise AttributeError("no conv_cache")

    monkeypatch.setattr("transformers.DynamicCache.reorder_cache", broken)
    stages = Stages()
    with pytest.raises(ebmt_torch.EbmtError, match=r"does not work here \(AttributeError: no conv"):
        train(REST, neural(networks("chat")), DEV, stages=stages)
    assert stages.computed == []


def test_a_loaded_network_lives_on_in_the_checkpoint(networks, tmp_path):
    network, tokenizer = Pinned.of(networks("chat")).open()
    network.lm_head.weight.data *= 2  # so that it is like no folder
    settings = {"model.trees.parser": "off", "model.minus": ["joint"], "tuning.rounds": 0}
    model = ebmt_torch.train(REST, "neural", DEV, settings=settings, network=(network, tokenizer))
    ebmt_torch.save(model, tmp_path)
    loaded = ebmt_torch.load(tmp_path, "cpu")
    assert loaded.components.network.open().model.lm_head.weight.equal(network.lm_head.weight)
    assert loaded.explain(SOURCES[:1])[0]["notes"]["network"][0]["prompt"].count("<s>user") == 4
