"""The drafts of another system as a prior in a network."""

import pytest
import torch

from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural import FeatureCollator, add_features, held_out_drafts, load_network
from ebmt_torch.neural.modules.prior import NO_SUBWORD, DraftPrior, draft_votes
from tests.toy import UNSEEN, parameter_gradcheck, random_rows, toy_pairs, train

SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))


def counted(drafts, shares, written, token):
    """The votes for one next subword, place by place."""
    votes = torch.zeros(7)
    for draft, share in zip(drafts, shares, strict=True):
        is_open = [written.count(x) <= draft[:at].count(x) for at, x in enumerate(draft)]
        for at in (at for at, x in enumerate(draft) if x == token):
            before, said = (["start"] * 3 + x for x in (draft[:at], written))
            same = [before[-n:] == said[-n:] for n in (1, 2, 3)]
            is_first = is_open[at] and not any(is_open[:at])
            kinds = [is_open[at], *(is_open[at] and x for x in same), is_first, *same[:2]]
            votes += share * torch.tensor(kinds)
    return votes.clamp(max=1)


@pytest.mark.parametrize("seed", range(5))
def test_the_votes_are_those_of_brute_force(seed, device):
    drafts = random_rows(3, 6, range(4), seed=seed)
    written, shares = [*drafts[0][:3], 0, *drafts[1]], [0.5, 0.3, 0.2]
    table = torch.tensor([[(x + [NO_SUBWORD] * 6)[:6] for x in drafts]], device=device)
    history = table.new_tensor([[2, *written]])  # the start token may be any subword
    ids, votes = draft_votes(table, torch.tensor([shares], device=device), history)
    for step in range(len(written) + 1):
        for token in range(4):
            found = votes[0, step][ids[0] == token].sum(0).cpu()
            torch.testing.assert_close(found, counted(drafts, shares, written[:step], token))


def test_its_gradient():
    prior, drafts = DraftPrior(5).eval(), torch.randint(-1, 4, (2, 3, 4))
    for weight in prior.parameters():
        weight.data.normal_(std=0.3)
    states, shares = torch.rand(2, 3, 5).double(), torch.rand(2, 3).double()
    history = torch.randint(4, (2, 3))
    assert parameter_gradcheck(prior, lambda: prior(states, drafts, shares, history).values)


@pytest.mark.parametrize("family", ["marian", "m2m100", "t5"])
def test_an_untrained_network_writes_the_best_draft(word_model, networks, family, tmp_path):
    network, tokenizer = Pinned.of(networks(family)).open()
    tokenizer.tgt_lang = "zh"
    network.get_output_embeddings().weight.data *= 0.1  # as small as a new network's
    add_features(network, ["prior"]).save_pretrained(tmp_path)
    batch = FeatureCollator(word_model, tokenizer, drafts={})(SOURCES)
    for beams in (1, 3):
        found = load_network(tmp_path).generate(**batch, num_beams=beams, max_new_tokens=20)
        for ids, drafts in zip(found[:, 1:], batch["drafts"], strict=True):
            best = drafts[0][drafts[0] != NO_SUBWORD]
            assert ids[: len(best)].tolist() == best.tolist()


def test_consensus_steers_generate_and_leaves_the_loss_alone(word_model, networks, tmp_path):
    def run(weight):
        network, tokenizer = Pinned.of(networks("marian")).open()
        add_features(network, ["prior"], consensus_weight=weight)
        network.ebmt_features.prior.weights.data.zero_()
        network.save_pretrained(tmp_path / str(weight))
        network = load_network(tmp_path / str(weight))
        collate = FeatureCollator(word_model, tokenizer, drafts={})
        found = network.generate(**(batch := collate(SOURCES)), max_new_tokens=20)
        loss = network(**batch, labels=collate(UNSEEN)["labels"]).loss.item()
        return tokenizer.batch_decode(found, skip_special_tokens=True), loss

    (free, loss), (steered, same_loss) = run(0.0), run(50.0)
    assert steered == TARGETS != free
    assert loss == same_loss


def test_a_stored_pair_is_trained_on_drafts_of_a_system_that_lacks_it(word_model, tokenizer):
    def best(collate, row):
        ids = collate([row])["drafts"][0, 0]
        return tokenizer.decode(ids[ids != NO_SUBWORD], skip_special_tokens=True)

    stored = toy_pairs()[0]
    collate = FeatureCollator(word_model, tokenizer, drafts={stored[0]: [("水", 0.0)]})
    assert [best(collate, x) for x in (stored, stored[0], toy_pairs()[1], UNSEEN[0])] == [
        *("水", stored[1], "", TARGETS[0])
    ]


def test_a_held_out_draft_lacks_what_only_its_own_pair_teaches():
    pairs = [*toy_pairs(), ("We like quokkas.", "我们喜欢袋鼠。")]
    drafts = held_out_drafts(train(pairs))
    assert drafts[pairs[0][0]][0][0] == pairs[0][1]
    assert [text for text, _ in drafts["We like quokkas."] if "袋鼠" in text] == []
