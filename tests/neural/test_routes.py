"""Every usual way to train a network trains its features too, and saves them."""

import copy
import json
import pickle

import peft
import pytest
import torch
import transformers
from datasets import Dataset
from torch.nn.functional import cross_entropy

from ebmt_torch import EbmtError
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural import FeatureCollator, add_features, load_network
from tests.toy import UNSEEN, toy_pairs

PAIRS = toy_pairs()[::25]
OF_SOURCE = ["collocations", "voice", "clauses"]
ALL = [*OF_SOURCE, "examples", "lexicon", "alignment", "prior"]


class Setting:
    """A fresh network of one family, and rows that have a value for every feature."""

    def __init__(self, model, folder):
        self.folder = folder
        self.network, tokenizer = Pinned.of(folder).open()
        self.has_encoder = self.network.config.is_encoder_decoder
        self.names = ALL if self.has_encoder else OF_SOURCE
        tokenizer.tgt_lang = "zh"
        drafts = {source: [(target, 0.0), (target[1:], -1.0)] for source, target in PAIRS}
        options = {"examples": 1, "lexicon": True, "drafts": drafts}
        self.collate = FeatureCollator(
            model, tokenizer, **(options if self.has_encoder else {"separator": " = "})
        )
        self.rows = self.with_made_up(
            {"source": [x for x, _ in PAIRS], "target": [y for _, y in PAIRS]}
        )
        self.batch = self.collate(list(self.rows))
        self.unseen = self.collate(list(self.with_made_up({"source": [x for x, _ in UNSEEN]})))

    def with_made_up(self, columns):
        columns = self.collate.precompute(columns)
        columns["output_voice"] = [[0.2, 0.3, 0.5]] * len(columns["input_ids"])
        columns["clauses"] = [[0.5] * len(ids) for ids in columns["input_ids"]]
        return Dataset.from_dict(columns)

    def featured(self):
        return add_features(self.network, self.names)

    def lora(self, network, **options):
        task = "SEQ_2_SEQ_LM" if self.has_encoder else "CAUSAL_LM"
        options = {"task_type": task, "target_modules": "all-linear", "r": 2} | options
        return peft.get_peft_model(network, peft.LoraConfig(**options))

    def behaviour(self, network):
        """Its loss, and what it writes."""
        with torch.no_grad():
            loss = network.eval()(**self.batch).loss
        options = {"max_new_tokens": 6, "num_beams": 2, "do_sample": False, "pad_token_id": 0}
        return loss, network.generate(**self.unseen, **options)


@pytest.fixture
def setting(word_model, networks, request):
    return Setting(word_model, networks(getattr(request, "param", "marian")))


def families(*names):
    return pytest.mark.parametrize("setting", names, indirect=True)


def feature_weights(network):
    """Those that are in use."""
    named = network.ebmt_features.named_parameters()
    return {
        name.removeprefix("modules_to_save.default."): weight.detach().clone()
        for name, weight in named
        if not name.startswith("original_module")
    }


def assert_all_moved(network, before):
    after = feature_weights(network)
    assert set(after) == set(before)
    assert [name for name in after if torch.equal(after[name], before[name])] == []


def train_plainly(network, batch):
    before = feature_weights(network)
    optimizer = torch.optim.Adam([x for x in network.parameters() if x.requires_grad], 0.02)
    network.train()
    for _ in range(3):  # the copier's pointer learns once its suggestions are trusted
        optimizer.zero_grad()
        network(**batch).loss.backward()
        optimizer.step()
    assert_all_moved(network, before)


def assert_same(setting, network, other):
    torch.testing.assert_close(
        setting.behaviour(other), setting.behaviour(network), atol=1e-3, rtol=0
    )


@families("marian", "t5", "chat")
def test_a_plain_loop_then_saving_pickling_and_copying(setting, tmp_path):
    kind, network = type(setting.network), setting.featured()
    assert type(network) is kind
    train_plainly(network, setting.batch)
    network.save_pretrained(tmp_path, max_shard_size="20KB")
    copies = [load_network(tmp_path), pickle.loads(pickle.dumps(network)), copy.deepcopy(network)]
    for other in copies:
        assert_same(setting, network, other)
    expected = setting.behaviour(network)
    for other in copies:
        train_plainly(other, setting.batch)
    torch.testing.assert_close(setting.behaviour(network), expected)


PEFT_ROUTES = {
    "features first": lambda s: s.lora(s.featured()),
    "peft first": lambda s: add_features(s.lora(s.network), s.names),
    "modules_to_save": lambda s: s.lora(s.featured(), modules_to_save=["ebmt_features"]),
    "no task type": lambda s: s.lora(s.featured(), task_type=None),
}


@families("marian", "chat")
@pytest.mark.parametrize("route", PEFT_ROUTES.values(), ids=PEFT_ROUTES)
def test_peft(setting, route, tmp_path):
    network = route(setting)
    assert not network.get_input_embeddings().weight.requires_grad
    train_plainly(network, setting.batch)
    network.config.ebmt_consensus_weight = 0.5
    network.save_pretrained(tmp_path / "adapter")
    assert_same(setting, network, load_network(tmp_path / "adapter"))
    train_plainly(load_network(tmp_path / "adapter", is_trainable=True), setting.batch)

    expected, merged = setting.behaviour(network), network.merge_and_unload()
    merged.save_pretrained(tmp_path / "merged")
    for other in (merged, load_network(tmp_path / "merged")):
        torch.testing.assert_close(setting.behaviour(other), expected, atol=1e-3, rtol=0)


@families("chat")
def test_peft_with_another_module_to_save(setting, tmp_path):
    test_peft(setting, lambda s: s.lora(s.featured(), modules_to_save=["lm_head"]), tmp_path)


def test_an_adapter_on_a_network_that_was_saved_with_features(setting, tmp_path):
    train_plainly(setting.featured(), setting.batch)
    setting.network.save_pretrained(tmp_path / "base")
    network = setting.lora(load_network(tmp_path / "base"))
    train_plainly(network, setting.batch)
    network.save_pretrained(tmp_path / "adapter")
    assert_same(setting, network, load_network(tmp_path / "adapter"))
    (tmp_path / "base").rename(tmp_path / "moved")
    assert_same(setting, network, load_network(tmp_path / "adapter", base=tmp_path / "moved"))


def test_ways_into_peft_that_would_lose_the_features_are_refused(setting):
    prompt = peft.PromptTuningConfig(task_type="SEQ_2_SEQ_LM", num_virtual_tokens=2)
    with pytest.raises(EbmtError, match="not its prompts"):
        peft.get_peft_model(setting.featured(), prompt)
    setting.network.add_adapter(peft.LoraConfig(target_modules=["q_proj"]))
    with pytest.raises(EbmtError, match="modules_to_save"):
        setting.network.train()(**setting.batch)


def test_other_loaders_name_ours(setting, tmp_path):
    setting.featured().save_pretrained(tmp_path / "whole")
    with pytest.raises(ValueError, match=r"open it with ebmt_torch\.neural\.load_network"):
        transformers.AutoModelForSeq2SeqLM.from_pretrained(tmp_path / "whole")
    setting.lora(setting.network).save_pretrained(tmp_path / "adapter")
    with pytest.warns(UserWarning, match=r"open it with ebmt_torch\.neural\.load_network"):
        peft.PeftModel.from_pretrained(Pinned.of(setting.folder).open()[0], tmp_path / "adapter")
    with pytest.raises(EbmtError, match="has no features"):
        load_network(setting.folder)


def test_a_folder_with_the_familys_own_name_in_its_config_opens(setting, tmp_path):
    """The first release saved them so."""
    train_plainly(setting.featured(), setting.batch)
    setting.network.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    config["model_type"] = config.pop("ebmt_model_type")
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert_same(setting, setting.network, load_network(tmp_path))


def trainer_of(setting, network, folder, **options):
    usual = {
        "max_steps": 4,
        "learning_rate": 0.02,
        "lr_scheduler_type": "constant",
        "per_device_train_batch_size": 4,
        "use_cpu": True,
        "report_to": "none",
        "disable_tqdm": True,
    }
    kind, arguments = transformers.Trainer, transformers.TrainingArguments
    if setting.has_encoder:
        kind, arguments = transformers.Seq2SeqTrainer, transformers.Seq2SeqTrainingArguments
        usual["predict_with_generate"] = True
    settings = arguments(folder, **usual | options)
    return kind(network, settings, setting.collate, setting.rows, setting.rows)


TRAINER_OPTIONS = {
    "label smoothing": {"label_smoothing_factor": 0.1},
    "gradient checkpointing": {"gradient_checkpointing": True},
    "bfloat16 and accumulation": {"bf16": True, "gradient_accumulation_steps": 2},
}


@families("marian", "m2m100", "chat")
@pytest.mark.parametrize("options", TRAINER_OPTIONS.values(), ids=TRAINER_OPTIONS)
def test_a_trainer(setting, options, tmp_path):
    network = setting.featured()
    before, trainer = feature_weights(network), trainer_of(setting, network, tmp_path, **options)
    trainer.train()
    assert_all_moved(network, before)
    assert trainer.evaluate()["eval_loss"] > 0
    trainer.save_model(tmp_path / "saved")
    network = trainer.accelerator.unwrap_model(network, keep_fp32_wrapper=False)
    assert_same(setting, network, load_network(tmp_path / "saved"))


@pytest.mark.parametrize("has_lora", [False, True])
def test_resuming_and_the_best_model_at_the_end(word_model, networks, has_lora, tmp_path):
    def trained(folder, resumed=None, **options):
        transformers.set_seed(0)
        setting = Setting(word_model, networks("marian"))
        network = setting.lora(setting.featured()) if has_lora else setting.featured()
        options |= {"save_steps": 2, "gradient_checkpointing": True, "label_smoothing_factor": 0.1}
        before = feature_weights(network)
        trainer_of(setting, network, tmp_path / folder, **options).train(resumed)
        assert_all_moved(network, before)
        return setting, network

    setting, whole = trained("whole")
    halfway = tmp_path / "whole" / "checkpoint-2"
    assert_same(setting, whole, trained("resumed", str(halfway))[1])
    # With the highest loss as the best, that is not the last checkpoint.
    best = {"load_best_model_at_end": True, "eval_strategy": "steps", "eval_steps": 2}
    best |= {"metric_for_best_model": "loss", "greater_is_better": True}
    setting, network = trained("best", **best)
    assert_same(setting, network, load_network(tmp_path / "best" / "checkpoint-2"))
    last = load_network(tmp_path / "best" / "checkpoint-4")
    assert setting.behaviour(network)[0] != setting.behaviour(last)[0]


@pytest.mark.parametrize(("smoothing", "scale"), [(0.0, 1.0), (0.2, 1 / 8), (0.1, 65536.0)])
def test_a_trainer_that_takes_the_labels_out_still_trains_the_alignment(setting, smoothing, scale):
    network = add_features(setting.network, ["alignment"]).double()
    labels, weight = setting.batch.pop("labels"), network.ebmt_features.pointer.key.weight
    (expected,) = torch.autograd.grad(scale * network(**setting.batch, labels=labels).loss, weight)
    logits = network(**setting.batch).logits
    loss = cross_entropy(logits.mT, labels, label_smoothing=smoothing)
    torch.testing.assert_close(torch.autograd.grad(scale * loss, weight)[0], expected)


@families("marian", "chat")
def test_torch_compile(setting, tmp_path):
    torch.compiler.reset()
    network, graphs = setting.featured(), []
    compiled = torch.compile(network, backend=lambda graph, _: graphs.append(graph) or graph)
    train_plainly(compiled, setting.batch)
    count = len(graphs)
    train_plainly(compiled, setting.batch)
    assert 0 < count == len(graphs)  # so a step does not compile anything again
    network.save_pretrained(tmp_path)
    assert_same(setting, compiled, load_network(tmp_path))


def test_data_parallel_is_refused(setting):
    with pytest.raises(EbmtError, match="torchrun"):
        copy.copy(setting.featured())(**setting.batch)  # a replica is such a shallow copy
