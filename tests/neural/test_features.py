import copy
import runpy
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import ebmt_torch
from ebmt_torch import EbmtError
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.models.pretrained.subwords import Tokenizer, overlaps
from ebmt_torch.neural import CollocationBias, CollocationLoss, FeatureCollator, load_network
from tests import japanese
from tests.devices import FAKE_GPU, FakeGpu, Watcher
from tests.networks import marian
from tests.toy import UNSEEN, config_of, toy_pairs, train, write_tsv


def places(tokenizer, text, word, is_target=False):
    pieces = Tokenizer(tokenizer).cut(text, is_target)[1]
    return [at for at, x in enumerate(pieces) if x.strip("▁ ") and x.strip("▁ ") in word]


def test_subwords_meet_their_words_through_any_normalisation():
    cells = set(overlaps(["▁Ａ", "b", "▁", "<unk>", "們", ""], ["ab", "𠮷", "们"]))
    assert {(0, 0), (1, 0), (4, 2)} <= cells
    assert (3, 1) in cells


def test_the_outputs_voice_is_predicted_or_read_or_forced(tokenizer, tmp_path):
    unmarked = [(x, y.replace("被", "")) for x, y in japanese.japanese_pairs() if "買" in x]
    pairs = [pair for pair in japanese.japanese_pairs() if "買" not in pair[0]] + unmarked
    model = train(pairs, config_of("hiero"), dev=False)
    collate, eaten, bought = (
        FeatureCollator(model, tokenizer),
        "肉は母に食べられた。",
        "肉は母に買われた。",
    )
    batch = collate([(eaten, "肉妈妈吃了。"), (bought, "肉被妈妈买了。")])
    voices = [batch[x].argmax(1).tolist() for x in ("voice", "output_voice", "target_voice")]
    assert voices == [[0, 0], [0, 2], [2, 0]]
    write_tsv(tmp_path / "voices.tsv", [(bought, "passive")])
    model.use_voices(tmp_path / "voices.tsv")
    assert collate([bought])["output_voice"].tolist() == [[1, 0, 0]]
    model.want_voice("other")
    assert collate([bought])["output_voice"].tolist() == [[0, 0, 1]]


def test_features_land_on_the_right_subwords(word_model, any_tokenizer):
    collate, (source, target) = FeatureCollator(word_model, any_tokenizer), UNSEEN[0]
    with torch.device("meta"), Watcher():
        batch = collate(UNSEEN)
    coffee, need = (places(any_tokenizer, source, word) for word in ("coffee", "need"))
    for at in places(any_tokenizer, target, "咖啡", True):
        assert batch["alignment"][0, at, coffee].sum() > 0.9
    ids = word_model.foundation.source_language.vocabulary.ids
    strength = word_model.components.collocations.source_collocations.strength(
        *torch.tensor([ids["need"], ids["coffee"]])
    )
    assert batch["collocations"][0, need[0], coffee[-1]] == pytest.approx(strength.item())
    assert set(collate([UNSEEN[1], ("I", "")])["labels"][1, 1:].tolist()) == {-100}
    assert not batch["collocations"][batch["attention_mask"] == 0].any()


def test_a_data_loader_with_workers_gives_the_same_batches(word_model, tokenizer):
    collate = FeatureCollator(word_model, tokenizer)
    rows = [*UNSEEN, ("", "")]
    (batch,) = DataLoader(rows, batch_size=3, collate_fn=collate, num_workers=1)
    torch.testing.assert_close(batch, collate(rows))
    with pytest.raises(EbmtError, match="list of sources"):
        collate("one string")


def test_gradients_reach_our_tables_only_on_request(word_model, tokenizer):
    assert not FeatureCollator(word_model, tokenizer)(UNSEEN)["alignment"].requires_grad
    model = copy.deepcopy(word_model)
    batch = FeatureCollator(model, tokenizer, gradients=True)(UNSEEN)
    (batch["collocations"].sum() + batch["alignment"].square().sum()).backward()
    assert model.components.collocations.source_collocations.log_strength.grad.any()
    assert model.foundation.aligner.log_jumps.grad.any()


@pytest.mark.parametrize("kind", ["eager", "sdpa"])
def test_the_bias_acts_only_inside_its_context_and_keeps_the_padding_out(
    word_model, tokenizer, kind
):
    network = marian(tokenizer, attn_implementation=kind, init_std=0.3)
    collate, bias = FeatureCollator(word_model, tokenizer), CollocationBias(network)

    def states(batch):
        with bias(batch["collocations"]):
            return network.get_encoder()(batch["input_ids"], batch["attention_mask"])[0]

    both, alone = collate([x for x, _ in UNSEEN]), collate([UNSEEN[0][0]])
    plain = network.get_encoder()(alone["input_ids"])[0]
    torch.testing.assert_close(states(alone), plain)
    bias.weight.data.fill_(2)
    assert not torch.allclose(states(alone), plain, atol=1e-3)
    torch.testing.assert_close(states(both)[:1, : plain.shape[1]], states(alone))
    torch.testing.assert_close(network.get_encoder()(alone["input_ids"])[0], plain)
    states(both)[:, :, 0].sum().backward()
    assert bias.weight.grad.all()


def test_the_mask_of_a_frozen_network_is_never_alone_in_needing_a_gradient(tokenizer, monkeypatch):
    """CUDA's memory-efficient attention would crash in its backward pass."""
    attention = torch.nn.functional.scaled_dot_product_attention
    needs = []

    def watched(queries, *rest, attn_mask, **options):
        needs.append((queries.requires_grad, attn_mask.requires_grad))
        return attention(queries, *rest, attn_mask=attn_mask, **options)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", watched)
    network = marian(tokenizer, attn_implementation="sdpa").requires_grad_(False)
    with CollocationBias(network)(torch.rand(1, 3, 3)):
        network.get_encoder()(torch.tensor([[5, 6, 7]]))
    assert set(needs) == {(True, True)}


def test_the_loss_is_minus_the_mean_strength_of_a_certain_output(word_model, tokenizer):
    words, loss = ["需要", "咖啡", "今天"], CollocationLoss(word_model, tokenizer)
    ids = torch.tensor([tokenizer.convert_tokens_to_ids([*words, "需要"])])
    logits = 50.0 * torch.nn.functional.one_hot(ids, len(tokenizer) + 6)
    mask = torch.tensor([[1, 1, 1, 0]])
    own = torch.tensor([word_model.foundation.target_language.vocabulary.encode(words)])
    expected = (
        word_model.components.collocations.target_collocations(own, torch.tensor([3])).sum().item()
        / 6
    )
    assert -loss(logits, mask) == pytest.approx(expected, abs=1e-3)
    assert expected > 0.01
    with torch.autocast("cpu", torch.bfloat16):
        assert -loss(logits.bfloat16(), mask) == pytest.approx(expected, abs=1e-3)
    soft = torch.randn_like(logits).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: loss(x, mask), soft, fast_mode=True)


@pytest.fixture(params=["marian", "m2m100", "t5-small"])
def translator(request, networks):
    """A network, its tokeniser, and what goes before a source."""
    if request.param == "t5-small":
        name, prefix = request.getfixturevalue("t5_small"), "translate English to French: "
    else:
        name, prefix = networks(request.param), ""
    network, tokenizer = Pinned.of(name).open()
    tokenizer.tgt_lang = "zh"
    return network, tokenizer, prefix


@pytest.mark.parametrize(
    "row",
    [
        lambda x, y: {"translation": {"zh": y, "en": x}},
        lambda x, y: {"id": "7", "target": y, "source": x},
    ],
)
def test_dict_rows_are_read_by_their_columns(word_model, tokenizer, row):
    collate = FeatureCollator(word_model, tokenizer)
    torch.testing.assert_close(collate([row(*pair) for pair in UNSEEN]), collate(UNSEEN))
    with pytest.raises(EbmtError, match="has the columns a, b"):
        collate([{"a": "I", "b": "我"}])


def test_a_prefix_has_no_features_and_a_long_row_is_cut(word_model, translator):
    _, tokenizer, prefix = translator
    bare, whole = (FeatureCollator(word_model, tokenizer, prefix=x)(UNSEEN) for x in ("", prefix))
    skipped = whole["input_ids"].shape[1] - bare["input_ids"].shape[1]
    assert bool(skipped) == bool(prefix)
    torch.testing.assert_close(whole["collocations"][:, skipped:, skipped:], bare["collocations"])
    long = FeatureCollator(word_model, tokenizer, max_length=20, prefix=prefix)(
        [("We need coffee. " * 400, "我们需要咖啡。 " * 400)]
    )
    assert long["alignment"].shape == (1, 20, 20)
    assert long["input_ids"][0, -1] == long["labels"][0, -1] == tokenizer.eos_token_id


def test_a_worker_never_touches_the_gpu(word_model, tokenizer, tmp_path, monkeypatch):
    ebmt_torch.save(word_model, tmp_path)
    with FakeGpu():
        collate = FeatureCollator(ebmt_torch.load(tmp_path, FAKE_GPU), tokenizer)
        assert collate(UNSEEN)["collocations"].device == FAKE_GPU
        monkeypatch.setattr("ebmt_torch.neural.tools.collator.get_worker_info", object)
        assert {x.device for x in collate(UNSEEN).values()} == {torch.device("cpu")}


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing_changes_no_gradient(word_model, translator, reentrant):
    network, tokenizer, prefix = translator
    batch = FeatureCollator(word_model, tokenizer, prefix=prefix)(UNSEEN)
    bias = CollocationBias(network.train())
    bias.weight.data.fill_(0.5)

    def gradients():
        torch.manual_seed(0)
        with bias(batch["collocations"]):
            loss = network(batch["input_ids"], batch["attention_mask"], labels=batch["labels"]).loss
        bias.zero_grad(), network.zero_grad()
        loss.backward()
        return bias.weight.grad, list(network.get_encoder().parameters())[-4].grad

    plain = gradients()
    network.gradient_checkpointing_enable({"use_reentrant": reentrant})
    assert plain[0].all()
    torch.testing.assert_close(gradients(), plain, atol=1e-4, rtol=1e-3)


def test_only_a_subword_that_starts_a_word_can_spell_one(french_model, t5_small):
    tokenizer, language = Pinned.of(t5_small).open()[1], french_model.foundation.target_language
    words = Tokenizer(tokenizer).words(language)
    whole, continuation = tokenizer.convert_tokens_to_ids(["▁page", "page"])
    assert (words[whole], words[continuation]) == (language.vocabulary.ids["page"], 0)


def test_the_target_vocabulary_may_be_its_own(word_model, networks):
    network, tokenizer = Pinned.of(networks("marian with two vocabularies")).open()
    words = Tokenizer(tokenizer).words(word_model.foundation.target_language)
    assert len(words) == network.config.decoder_vocab_size != network.config.vocab_size
    known = word_model.foundation.target_language.vocabulary.ids
    assert words[tokenizer.target_encoder["咖啡"]] == known["咖啡"]


def test_m2m100_without_a_target_language_says_so(word_model, networks):
    tokenizer = Pinned.of(networks("m2m100")).open()[1]
    with pytest.raises(EbmtError, match="set its tgt_lang"):
        FeatureCollator(word_model, tokenizer)(UNSEEN)


def test_the_example_trains_the_bias_with_seq2seq_trainer(word_model, networks, tmp_path, capsys):
    ebmt_torch.save(word_model, tmp_path / "model")
    main = runpy.run_path(str(Path(__file__).parents[2] / "examples/seq2seq_trainer.py"))["main"]
    pairs = write_tsv(tmp_path / "a.tsv", toy_pairs()[:24])
    main(tmp_path / "model", networks("marian"), pairs, str(tmp_path / "out"))
    assert load_network(tmp_path / "out").ebmt_features.bias.weight.all()
    assert capsys.readouterr().out.count("\n") >= 3  # a tenth of the pairs, translated
