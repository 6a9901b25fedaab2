import copy

import pytest
import torch
from torch.utils.data import DataLoader

from ebmt_torch import EbmtError
from ebmt_torch.models.pretrained.subwords import Tokenizer, overlaps
from ebmt_torch.neural import CollocationBias, CollocationLoss, FeatureCollator
from tests.devices import Watcher
from tests.networks import marian
from tests.toy import UNSEEN


def places(tokenizer, text, word, is_target=False):
    pieces = Tokenizer(tokenizer).cut(text, is_target)[1]
    return [at for at, x in enumerate(pieces) if x.strip("▁ ") and x.strip("▁ ") in word]


def test_subwords_meet_their_words_through_any_normalisation():
    cells = set(overlaps(["▁Ａ", "b", "▁", "<unk>", "們", ""], ["ab", "𠮷", "们"]))
    assert {(0, 0), (1, 0), (4, 2)} <= cells
    assert (3, 1) in cells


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
