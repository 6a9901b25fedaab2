import copy

import pytest
import torch

import ebmt_torch
from ebmt_torch.neural import FeatureCollator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.finetuning import finetune, trainable_parts
from ebmt_torch.training.tuning import TuningConfig
from tests import chinese, japanese
from tests.devices import Watcher
from tests.networks import toy_tokenizers
from tests.toy import config_of, train

# References that the models would not choose, so that the loss has something to gain.
JAPANESE = [("魚は母に食べられたよ。", "妈妈吃了鱼。"), ("彼は肉が買われた。", "他买了肉。")]
CHINESE = [("我们需要妈妈买的苹果。", "We needed mother bought that apples.")]
CASES = {
    "hybrid": (japanese.japanese_pairs(), JAPANESE),
    "transducer": (chinese.chinese_pairs(), CHINESE),
}


def trained(name):
    weights = {"mwa3": 0.1, "collocation_strength": 0.1, "transduced_parts": 0.0}
    only_clauses_reorder = {"rules": {"max_gaps": 0, "max_phrase": 1}, "search.threshold": 100}
    changes = {"example_selection": True} if name == "hybrid" else only_clauses_reorder
    return train(CASES[name][0], config_of(name, changes, weights=weights))


def trainable_state(model):
    parts = torch.nn.ModuleDict({name: part for name, (part, _) in trainable_parts(model).items()})
    return copy.deepcopy(parts.state_dict())


def loss(model):
    dev = Corpus.from_rows(CASES[model.config.name][1])
    return ebmt_torch.expected_bleu_loss(model, dev.sources, dev.references)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        (
            "hybrid",
            [
                "weights.weight",
                "components.neighbours.edit_costs.exponents",
                "components.collocations.source_collocations.log_strength",
                "components.collocations.target_collocations.log_strength",
                "components.collocations.target_collocations.aligner.log_pair",
                "components.voice.tagger.classifier.linear.weight",
                "foundation.aligner.log_jumps",
                "components.joint.network.window",
            ],
        ),
        (
            "transducer",
            [
                "components.clauses.finder.shipped.crf.transitions",
                "components.clauses.de_transducer.machine.moves.0.log_share",
                "components.clauses.word_transducers.machine.moves.1.log_share",
            ],
        ),
    ],
)
def test_one_loss_reaches_every_part(name, parameters):
    model = trained(name)
    loss(model).backward()
    assert [x for x in parameters if not model.get_parameter(x).grad.any()] == []
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)


def test_the_gradient_of_the_loss_in_the_edit_costs_and_the_weights():
    model = trained("hybrid").double()
    parameters = (
        model.components.neighbours.edit_costs.exponents,
        model.weights.weight,
        model.components.voice.tagger.classifier.bias,
    )
    assert torch.autograd.gradcheck(lambda *_: loss(model), parameters, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_fine_tuning_lowers_the_loss_and_moves_only_the_parts_asked_for(name):
    model, parts = trained(name), ["voice", "edit_costs"] if name == "hybrid" else ["clauses"]
    before = trainable_state(model)
    start, config = loss(model), TuningConfig(epochs=3, learning_rate=0.05, parts=parts)
    with torch.device("meta"), Watcher():
        finetune(model, Corpus.from_rows(CASES[name][1]), config, 0)
    after = trainable_state(model)
    assert {x.split(".")[0] for x in before if not torch.equal(before[x], after[x])} == set(parts)
    assert loss(model) < start


@pytest.mark.parametrize("precision", [False, True], ids=["float32", "autocast"])
def test_voice_and_clauses_reach_a_neural_model(tmp_path, precision):
    tokenizer = toy_tokenizers(tmp_path)["sentencepiece"]
    collators = [FeatureCollator(trained(name), tokenizer) for name in CASES]
    source = "我们需要老师需要的咖啡。"
    with torch.autocast("cpu", enabled=precision):
        voice = collators[0]([text for text, _ in japanese.UNSEEN])["voice"]
        inside = collators[1]([source])["clauses"][0]
        for collate in collators:
            assert loss(collate.model).isfinite()
    assert voice.argmax(1).tolist() == [0, 1]
    pieces = tokenizer.encode(source, out_type=str)
    assert "".join(x for x, p in zip(pieces, inside, strict=False) if p > 0.5) == "老师需要的咖啡"
