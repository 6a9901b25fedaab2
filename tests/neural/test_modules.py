"""The features as parts of a Hugging Face network."""

import copy

import pytest
import torch
from datasets import Dataset

from ebmt_torch import EbmtError
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural import FeatureCollator, add_features, load_network
from ebmt_torch.neural.modules.batches import MATCHING, STALE, unpadded
from ebmt_torch.neural.modules.pointers import Copier, Pointer, Suggestions, guided_alignment_loss
from tests.toy import UNSEEN, parameter_gradcheck, toy_pairs

SOURCES = [source for source, _ in UNSEEN]
OF_SOURCE = ["collocations", "voice", "clauses"]
ALL = [*OF_SOURCE, "examples", "lexicon", "alignment"]
FAMILIES = ["marian", "m2m100", "t5", "decoder only", "chat"]


def prepared(model, folder, is_trained=True):
    """A network with every module that it can take, and a collator that makes up the voice."""
    network, tokenizer = Pinned.of(folder).open()
    tokenizer.tgt_lang, has_encoder = "zh", network.config.is_encoder_decoder
    options = {"examples": 1, "lexicon": True} if has_encoder else {"separator": " = "}
    plain = FeatureCollator(model, tokenizer, **options)

    def collate(rows):
        batch = plain(rows)
        voice = torch.tensor([[0.2, 0.3, 0.5]]).expand(len(rows), 3)
        return batch | {"output_voice": voice, "clauses": batch["collocations"].amax(2)}

    add_features(network, ALL if has_encoder else OF_SOURCE)
    for weight in network.ebmt_features.parameters() if is_trained else ():
        weight.data.normal_(std=0.3)
    return network, collate


def greedy(network, batch, **options):
    options |= {"output_logits": True, "return_dict_in_generate": True, "do_sample": False}
    return network.generate(**batch, min_new_tokens=5, max_new_tokens=5, pad_token_id=0, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_network_starts_unchanged_and_every_module_learns(word_model, networks, family):
    network, collate = prepared(word_model, networks(family), is_trained=False)
    batch, before = collate(UNSEEN), Pinned.of(networks(family)).open()[0]
    plain = {key: batch[key] for key in ("input_ids", "attention_mask", "labels")}
    torch.testing.assert_close(network(**batch).logits, before(**plain).logits, atol=1e-4, rtol=0)
    optimizer = torch.optim.SGD(network.ebmt_features.parameters(), 0.1)
    for _ in range(2):  # the copier's pointer learns once its suggestions are trusted
        network(**batch).loss.backward()
        optimizer.step()
    assert [name for name, x in network.ebmt_features.named_parameters() if not x.grad.any()] == []


@pytest.mark.parametrize("family", FAMILIES)
def test_generate_sees_the_features_as_training_does(word_model, networks, family):
    network, collate = prepared(word_model, networks(family))
    found, alone = greedy(network, collate(SOURCES)), collate(SOURCES[:1])
    steps, written = torch.stack(found.logits, 1)[:1], found.sequences[:1, -6:]
    if network.config.is_encoder_decoder:
        logits = network(**alone, decoder_input_ids=written[:, :-1]).logits
    else:
        logits = torch.stack(greedy(network, alone, use_cache=False).logits, 1)
    torch.testing.assert_close(steps, logits, atol=1e-3, rtol=1e-3)
    beams = greedy(network, collate(SOURCES), num_beams=3).logits[0]
    torch.testing.assert_close(beams[::3], found.logits[0], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_modules_are_saved_and_loaded_with_the_network(word_model, networks, family, tmp_path):
    network, collate = prepared(word_model, networks(family))
    network.save_pretrained(tmp_path)
    batch = collate(UNSEEN)
    for other in (load_network(tmp_path), copy.deepcopy(network)):
        torch.testing.assert_close(other(**batch).loss, network(**batch).loss)


@pytest.mark.parametrize("family", ["decoder only", "chat"])
def test_a_decoder_still_cannot_see_ahead_and_learns_only_the_target(word_model, networks, family):
    network, collate = prepared(word_model, networks(family))
    batch = collate(UNSEEN[:1])  # with no padding, the library makes no mask
    other = batch | {"input_ids": batch["input_ids"].index_fill(1, torch.tensor(-1), 9)}
    torch.testing.assert_close(network(**batch).logits[:, :-1], network(**other).logits[:, :-1])
    tokenizer = Pinned.of(networks(family)).open()[1]
    assert tokenizer.decode(batch["labels"][batch["labels"] >= 0]) == f"{UNSEEN[0][1]}<e>"


def test_a_voice_can_be_forced_and_gradients_reach_the_features(word_model, networks):
    network, collate = prepared(word_model, networks("marian"))
    batch = {x: y.clone().requires_grad_(y.is_floating_point()) for x, y in collate(UNSEEN).items()}
    network(**batch).loss.backward()
    assert all(
        batch[key].grad.any() for key in ("collocations", "output_voice", "clauses", "alignment")
    )
    passive, potential = (
        network(**batch | {"output_voice": x.expand(2, 3)}) for x in torch.eye(3)[:2]
    )
    assert not torch.allclose(passive.logits, potential.logits, atol=1e-2)


def test_the_targets_voice_serves_in_training_and_never_in_generating(word_model, networks):
    network, collate = prepared(word_model, networks("marian"))
    batch = collate(UNSEEN)
    told = batch | {"target_voice": 1 - batch["output_voice"]}
    assert network(**told).loss != network(**batch).loss
    options = {"max_new_tokens": 1, "output_logits": True, "return_dict_in_generate": True}
    assert torch.equal(*(network.generate(**x, **options).logits[0] for x in (told, batch)))


def test_an_example_has_its_stale_words_marked_and_is_never_the_pair_itself(word_model, tokenizer):
    collate = FeatureCollator(word_model, tokenizer, examples=1)

    def shown(row, *marks):
        batch = collate([row])
        ids = batch["input_ids"][torch.isin(batch["example_marks"], torch.tensor(marks))]
        return tokenizer.decode(ids, skip_special_tokens=True)

    source, target = "We need tea today.", "我们今天需要茶。"
    assert (shown(source, MATCHING), shown(source, STALE)) == (target, "")
    assert shown((source, target), MATCHING, STALE) not in (target, "")
    assert shown("We need 3 cocoa.", STALE) != ""
    assert shown("Nothing like it is stored at all", MATCHING, STALE) == ""


def test_the_lexicon_suggests_a_words_translation_at_its_subwords(word_model, tokenizer):
    batch = FeatureCollator(word_model, tokenizer, lexicon=True)(["coffee", ""])
    assert set(tokenizer.convert_ids_to_tokens(batch["lexicon_ids"][0, 1:-1, 0])) == {"咖啡"}
    assert batch["lexicon"][0, -2, 0] > 0.9
    assert not batch["lexicon"][1].any()


def test_features_that_are_computed_once_give_the_same_batch(word_model, tokenizer):
    pairs = [*toy_pairs()[::40], ("", "")]
    collate = FeatureCollator(word_model, tokenizer, examples=2, lexicon=True)
    rows = Dataset.from_list([{"translation": {"en": x, "zh": y}} for x, y in pairs])
    rows = rows.map(collate.precompute, batched=True, batch_size=2, new_fingerprint="test")
    torch.testing.assert_close(collate(list(rows)), collate(pairs))


def test_what_is_missing_is_named(word_model, networks, network, tokenizer):
    with pytest.raises(EbmtError, match="no 'example_marks'; its collator needs examples=1"):
        add_features(network, ["examples"])(**FeatureCollator(word_model, tokenizer)(UNSEEN))
    with pytest.raises(EbmtError, match="'lexicon' needs a network with an encoder"):
        add_features(Pinned.of(networks("chat")).open()[0], ["lexicon"])


def test_the_gradients_of_the_pointers():
    parts = torch.nn.ModuleList([Pointer(4, 5), Suggestions(5), Copier(4, 5)])
    for weight in parts.parameters():
        weight.data.normal_(std=0.3)
    states, encoded = torch.randn(2, 3, 5).double(), torch.randn(2, 4, 4).double()
    ids, probs = torch.randint(7, (2, 4, 2)), torch.rand(2, 4, 2).double()
    allowed = torch.tensor([[True, True, False, True], [False] * 4])

    def outputs():
        log_weights = parts[0](states, encoded, allowed)
        loss = guided_alignment_loss(log_weights, allowed[:, None].expand(2, 3, 4).double())
        copied = parts[2](states, encoded, ids[:, :, 0], allowed, ids[:, :3, 1]).values
        return loss, parts[1](states, log_weights, ids, probs).values, copied

    assert parameter_gradcheck(parts, outputs)
    assert not outputs()[2][1].any()  # with no example, nothing is copied


def test_a_row_of_features_keeps_none_of_its_batchs_memory():
    links = torch.arange(120.0).view(4, 5, 6)
    row = unpadded({"alignment": links}, 1, source=3, target=2)["alignment"]
    assert row.equal(links[1, :2, :3])
    assert row.untyped_storage().nbytes() == row.nbytes
