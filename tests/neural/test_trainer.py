"""The trainer of networks, and what a network is told."""

import socket
import sys
from functools import partial
from itertools import takewhile
from types import SimpleNamespace

import huggingface_hub
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState

from ebmt_torch import EbmtError
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural.backbone.conventions import settle_languages
from ebmt_torch.neural.backbone.messages import Help
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.training import trainer
from ebmt_torch.neural.training.stream import PairStream, batches_by_length
from ebmt_torch.neural.training.trainer import FinetuneConfig, finetune_network
from ebmt_torch.progress import recorder
from ebmt_torch.stages.store import CacheEntry
from tests.processes import finish, start
from tests.toy import toy_pairs


def tuned(folder, dev=None, snapshots=None, change=lambda _: None, **keys):
    """Its weights, and its curves."""
    network, curves = Network(*Pinned.of(folder).open(), "en", "zh"), {}

    def rows(pairs):
        return network.inputs([x for x, _ in pairs]), network.outputs([y for _, y in pairs])

    change(network.model)
    config = FinetuneConfig(**{"steps": 20, "learning_rate": 0.01, "batch_tokens": 150} | keys)
    token = recorder.set(lambda name, x: curves.setdefault(name, []).append(x))
    try:
        pairs = rows(toy_pairs()[:16])
        finetune_network(
            network,
            PairStream.of_rows(pairs),
            config,
            torch.float32,
            0,
            dev and rows(dev),
            snapshots,
        )
    finally:
        recorder.reset(token)
    return network.model.state_dict(), curves


@pytest.mark.parametrize("keys", [{}, {"method": "lora"}, {"optimizer": "muon"}])
def test_a_killed_run_goes_on_and_ends_as_any_other(networks, tmp_path, monkeypatch, keys):
    class Killing(CacheEntry):
        def write(self, state):
            super().write(state)
            if state["progress"][0] == 12:
                raise KeyboardInterrupt

    monkeypatch.setattr(trainer, "_SECONDS_PER_SNAPSHOT", 0)
    arguments, keys = (
        (networks("marian"), toy_pairs()[:4]),
        keys | {"accumulate": 2, "patience": 10},
    )
    with pytest.raises(KeyboardInterrupt):
        tuned(*arguments, Killing(tmp_path / "a"), **keys)
    resumed, curves = tuned(*arguments, CacheEntry(tmp_path / "a"), **keys)
    whole, all_curves = tuned(*arguments, **keys)
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert curves["network/dev_loss"] == all_curves["network/dev_loss"][-4:]


def test_a_run_that_harms_dev_stops_early_and_is_undone(networks):
    weights, curves = tuned(networks("marian"), [("x", "Tom Tom X1 X2")], learning_rate=3.0)
    assert len(curves["network/dev_loss"]) == 1 + FinetuneConfig().patience
    torch.testing.assert_close(weights, Pinned.of(networks("marian")).open()[0].state_dict())


def test_layer_drop_and_bfloat16(networks):
    def dropping(model):
        model.get_decoder().layerdrop = model.get_encoder().layerdrop = 0.9

    weights, curves = tuned(networks("m2m100"), change=dropping, precision="bfloat16")
    assert curves["network/loss"][1] < curves["network/loss"][0]
    assert {x.dtype for x in weights.values()} == {torch.float32}
    with pytest.raises(EbmtError, match="float16 needs a GPU"):
        tuned(networks("m2m100"), precision="float16")


def test_dropout_is_on_from_the_first_step_unless_it_is_switched_off(networks):
    def modes(**keys):
        seen = set()

        def watch(model):
            model.register_forward_pre_hook(lambda module, _: seen.add(module.training))

        tuned(networks("marian"), change=watch, steps=1, **keys)
        return seen

    assert (modes(), modes(dropout=False)) == ({True}, {False})


def test_a_stream_shows_each_pair_once_an_epoch_and_goes_on_where_it_stood():
    rows, cuts = [[number] * (1 + number % 4) for number in range(50)], []

    def cut(shard):
        cuts.append(shard.start)
        return rows[shard], rows[shard]

    stream = PairStream(len(rows), 3, cut)
    by_length = partial(batches_by_length, 20)
    epoch = list(takewhile(lambda batch: batch.visit < 3, stream.batches(by_length, seed=0)))
    assert sorted(row for batch in epoch for row in batch.pairs[0]) == rows
    cuts.clear()
    stop = next(at for at, batch in enumerate(epoch) if (batch.visit, batch.done) == (1, 2))
    assert next(stream.batches(by_length, 0, visit=1, done=2)) == epoch[stop + 1]
    assert cuts == [1]


def test_a_chat_template_neither_thinks_nor_knows_the_date(networks):
    model, tokenizer = Pinned.of(networks("chat")).open()
    tokenizer.chat_template = (
        "{{ date_string | default(strftime_now('%d %b %Y')) }} {{ strftime_now('%Y') }}"
        f"{tokenizer.chat_template}"
        "{% if add_generation_prompt and enable_thinking is not false %}<think>{% endif %}"
    )
    network = Network(model, tokenizer, "en", "zh", is_chat=True)
    prompt = network.source_text(network.inputs(["Tea"])[0])
    assert prompt.startswith("26 Jul 2024 2024<s>")
    assert "<think>" not in prompt


def test_divergence_is_an_error(networks):
    with pytest.raises(EbmtError, match="diverged"):
        tuned(networks("t5"), change=lambda model: model.shared.weight.data.fill_(torch.nan))


def test_the_callers_own_accelerator_and_ranks_are_left_alone(networks, monkeypatch):
    AcceleratorState._reset_state(True)
    theirs = Accelerator(mixed_precision="bf16", cpu=True, gradient_accumulation_steps=7)
    monkeypatch.setenv("WORLD_SIZE", "2")
    try:
        tuned(networks("marian"), steps=2)
        assert (theirs.mixed_precision, theirs.gradient_accumulation_steps) == ("bf16", 7)
    finally:
        AcceleratorState._reset_state(True)


def test_a_chat_shows_examples_as_earlier_turns(networks):
    parts = *Pinned.of(networks("chat")).open(), "en", "zh", "Be brief."
    network = Network(*parts, prompt="Into {target}: {text}", is_chat=True)
    (prompt,) = network.inputs(["{source}"], [Help([("near", "A"), ("far " * 900, "B")])])
    assert network.source_text(prompt) == (
        "<s>system\nBe brief.<t>\n<s>user\nInto Chinese: near<t>\n<s>assistant\nA<t>\n"
        "<s>user\nInto Chinese: {source}<t>\n<s>assistant\n"
    )
    assert network.source_text(network.outputs(["A"])[0]) == "A<t>"


@pytest.mark.parametrize(
    ("codes", "wanted", "chosen"),
    [
        ("por pob", "pt-BR", "pob"),
        ("pob por", "pt", "por"),
        ("pt pt_BR pt_PT fr", "pt-BR", "pt_BR"),
        ("pt_BR pt fr", "pt", "pt"),
        ("por fra", "pt-BR", "por"),
        ("cmn_Hans cmn_Hant", "zh-TW", "cmn_Hant"),
        ("cmn cmn_Hans cmn_Hant yue_Hans", "zh", "cmn_Hans"),
        ("cmn cmn_Hans cmn_Hant", "zh-TW", "cmn_Hant"),
    ],
)
def test_marians_token_suits_the_region(networks, codes, wanted, chosen):
    tokenizer = SimpleNamespace(get_vocab=lambda: [f">>{x}<<" for x in codes.split()])
    model = Pinned.of(networks("marian")).open()[0]
    assert settle_languages(model, tokenizer, "en", wanted).prefix == f">>{chosen}<< "


OFFLINE = """
from ebmt_torch.neural.config import NetworkConfig, pinned_network
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig

pinned = pinned_network(NetworkConfig(), TextConfig(LanguageConfig("en"), LanguageConfig("fr")))
print(pinned.name, pinned.open()[1].tokenize("the house"))
"""


def test_the_default_network_is_taken_from_the_cache_when_the_hub_is_away(t5_small, monkeypatch):
    monkeypatch.setenv("HF_HUB_CACHE", huggingface_hub.constants.HF_HUB_CACHE)
    with socket.socket() as closed:  # it is bound but does not listen, so it refuses all
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        out, log = finish(start("-c", OFFLINE, program=[sys.executable]))
    assert out.endswith("['▁the', '▁house']\n")
    assert "Retrying" not in log
