"""Each family of networks against its own library, and the search against brute force."""

import json
import shutil
from itertools import product
from types import SimpleNamespace

import pytest
import torch

from benchmarks.gpu.reads import counted
from ebmt_torch.errors import EbmtError
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural.backbone.messages import Help
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.decoding.guide import Guide, GuideContext, Mixer, Shortlist
from ebmt_torch.neural.decoding.search import SearchLimits, search
from ebmt_torch.neural.evidence.votes import ORDERS, START, NgramVotes, Voters
from ebmt_torch.neural.training.stream import PairStream
from ebmt_torch.neural.training.trainer import FinetuneConfig, finetune_network
from tests.networks import FAMILIES, NEWER_FAMILIES
from tests.toy import UNSEEN, parameter_gradcheck, ragged, random_rows

SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))
LANGUAGE_TOKENS = {
    "m2m100": ("__en__", "__zh__"),
    "nllb": ("eng_Latn", "zho_Hans"),
    "mbart": ("en_XX", "zh_CN"),
    "mbart-50": ("en_XX", "zh_CN"),
}


def opened(folder, source="en", target="zh"):
    return Network(*Pinned.of(folder).open(), source, target)


def evidence_of(rows, weights, stale=()):
    texts = ragged(rows)
    sound = torch.ones(len(texts.values), dtype=torch.bool).index_fill(
        0, texts.values.new_tensor(stale), False
    )
    return NgramVotes(
        Voters(texts, torch.zeros(len(rows), dtype=torch.long), torch.tensor(weights), sound), 1
    )


def guided(network, inputs, voters):
    """A guide and its setting, with one voter for each input."""
    texts, guide = ragged(voters), Guide()
    guide.fit_lm(voters, network.size)
    with torch.no_grad():
        guide.store.fit(network, inputs, voters)
    guide.mixer.direct.data[-13:] = 0.3
    evidence = Voters(
        texts, torch.arange(len(voters)), torch.ones(len(voters), 2), texts.values >= 0
    )
    known = torch.full((len(voters),), 0.5), texts.lengths.float(), ragged(inputs).padded(-1)
    return guide, GuideContext(
        NgramVotes(evidence, len(voters)), *known, network.end, guide.store(inputs)
    )


@torch.no_grad()
def searched(network, inputs, voters, widths, longest, stops=0, margin=torch.inf, given=None):
    sentence = torch.arange(len(inputs))
    bounds = SearchLimits(
        torch.tensor([widths] * len(inputs)),
        *(torch.full_like(sentence, x) for x in (longest, stops)),
        torch.full(sentence.shape, margin),
    )
    guide, setting = guided(network, inputs, voters)
    owner = sentence if given is None else sentence[:1].expand(len(given))
    return search(network, guide, setting, inputs, bounds, ragged(given or voters), owner)


@torch.no_grad()
def log_probability(network, source, output):
    return (
        network.logits([source], [output]).log_softmax(1)[range(len(output)), output].sum().item()
    )


@pytest.mark.parametrize("family", [x for x in FAMILIES if x not in ("decoder only", "chat")])
def test_a_network_is_fed_as_its_library_trains_it(networks, family):
    network = opened(networks(family))
    prefix = "translate English to Chinese: " * (family == "t5")
    batch = network.tokenizer([prefix + SOURCES[0]], text_target=TARGETS[:1], return_tensors="pt")
    inputs, outputs = network.inputs(SOURCES), network.outputs(TARGETS)
    assert inputs[0] == batch["input_ids"][0].tolist()
    assert network.text(outputs[0]) == TARGETS[0]
    first = len(network.start) - 1
    expected = network.model(**batch).logits[0, first : first + len(outputs[0])]
    torch.testing.assert_close(
        network.logits(inputs, outputs)[: len(expected)], expected, atol=1e-4, rtol=0
    )
    if tokens := LANGUAGE_TOKENS.get(family):
        source, target = network.tokenizer.convert_tokens_to_ids(tokens)
        assert source in inputs[0]
        assert network.start[-1] == target


def test_a_prompt_shows_the_nearest_example_last(networks):
    network = opened(networks("decoder only"))
    (prompt,) = network.inputs(["c"], [Help([("near", "A"), ("far", "B")])])
    assert network.tokenizer.decode(prompt) == (
        "English: far\nChinese: B\n\nEnglish: near\nChinese: A\n\nEnglish: c\nChinese:"
    )


def test_a_prompt_keeps_its_prefix_and_drops_whole_examples(networks):
    network = Network(*Pinned.of(networks("decoder only")).open(), "en", "zh", "Be brief.\n")
    (prompt,) = network.inputs(["c"], [Help([("near", "A"), ("far " * 200, "B")])])
    assert (
        network.tokenizer.decode(prompt)
        == "Be brief.\nEnglish: near\nChinese: A\n\nEnglish: c\nChinese:"
    )


@pytest.mark.parametrize(
    ("family", "code", "token"),
    [
        ("m2m100", "nb", "__no__"),
        ("m2m100", "fil", "__tl__"),
        ("nllb", "no", "nob_Latn"),
        ("nllb", "fil", "tgl_Latn"),
    ],
)
def test_a_language_may_go_by_another_code(networks, family, code, token):
    network = opened(networks(family), "en", code)
    assert network.start[-1] == network.tokenizer.convert_tokens_to_ids(token)


def test_a_network_with_only_a_pickle_is_taken_from_its_conversion(monkeypatch):
    def cached_file(_, file, revision, **__):
        if file == "config.json" or (revision, file) == ("refs/pr/4", "model.safetensors"):
            return f"{'converted' if revision else 'main'}/{file}"
        return None

    requests = [SimpleNamespace(git_reference="refs/pr/4")]
    monkeypatch.setattr("transformers.utils.cached_file", cached_file)
    monkeypatch.setattr("ebmt_torch.models.pretrained.hub.is_reachable", bool)
    monkeypatch.setattr("huggingface_hub.get_repo_discussions", lambda *_, **__: requests)
    assert Pinned.of("a/b").revision == "converted"
    requests.clear()
    with pytest.raises(EbmtError, match="a/b has no safetensors"):
        Pinned.of("a/b")


@pytest.mark.parametrize("name", ["", "./gone", "~/gone", "/gone", "a/b/c", "model.safetensors"])
def test_a_mistyped_folder_is_not_looked_for_on_the_hub(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.safetensors").touch()
    with pytest.raises(EbmtError, match="neither a folder nor a name"):
        Pinned.of(name)


def test_the_script_chooses_a_language_token_and_a_missing_one_is_refused(networks):
    network = opened(networks("nllb"), "en", "zh-TW")
    assert network.tokenizer.convert_ids_to_tokens(network.start[-1]) == "zho_Hant"
    with pytest.raises(EbmtError, match="no token for the language haw"):
        opened(networks("m2m100"), "en", "haw")


@pytest.mark.parametrize("family", FAMILIES | NEWER_FAMILIES)
def test_the_search_scores_what_it_finds_as_the_network_does(networks, family):
    network = opened(networks(family))
    inputs, voters = network.inputs(SOURCES), network.outputs(TARGETS)
    found = searched(network, inputs, voters, [3, 3], 30)
    assert found.outputs[found.given].tolist() == voters
    rows = list(zip(found.sentence.tolist(), found.outputs.tolist(), strict=True))
    expected = [log_probability(network, inputs[row], output) for row, output in rows]
    assert found.scores[:, 0].tolist() == pytest.approx(expected, abs=2e-3)
    assert not set(network.banned) & set(found.outputs.values.tolist())


@pytest.fixture
def narrow(networks, monkeypatch):
    """A network that may write three subwords, the last of which ends a sentence."""
    monkeypatch.setattr("ebmt_torch.neural.decoding.search._THRESHOLD", torch.inf)
    network = opened(networks("marian"))
    allowed = network.tokenizer.convert_tokens_to_ids(["茶", "书", "。"])
    network._banned = set(range(network.size)) - set(allowed)
    return network, allowed


@pytest.mark.parametrize("widths", [[200, 0], [0, 200]])
def test_a_wide_beam_finds_every_translation_once_with_its_guided_score(narrow, widths):
    network, allowed = narrow
    inputs, voters = network.inputs(SOURCES[:1]), [[*allowed, network.end]]
    found = searched(network, inputs, voters, widths, 4)
    every = [[*x, network.end] for size in range(4) for x in product(allowed, repeat=size)]
    assert sorted(found.outputs.tolist()) == sorted(every)
    guide, setting = guided(network, inputs, voters)
    for output, (plain, ours) in zip(found.outputs.tolist(), found.scores.tolist(), strict=True):
        log_probs, ids = network.logits(inputs, [output]).log_softmax(1), torch.tensor(output)
        log_probs[:, network.banned] = -torch.inf
        place = torch.arange(len(ids))
        history = place * 0, ids.expand(len(ids), -1), place
        choices = guide.choices(setting, *history, log_probs, network.states)
        changes = guide.mixer(choices.log_probs, choices.features)[0]
        assert ours - plain == pytest.approx(
            changes[choices.tokens == ids[:, None]].sum().item(), abs=1e-3
        )


def test_a_margin_keeps_the_first_given_and_those_that_never_fall_behind(narrow):
    network, allowed = narrow
    inputs, voters = network.inputs(SOURCES[:1]), [[*allowed, network.end]]
    given = [[*x, network.end] for x in product(allowed, repeat=3)][::-1]
    guide, setting = guided(network, inputs, voters)

    def beginnings(output):
        log_probs, ids = network.logits(inputs, [output]).log_softmax(1), torch.tensor(output)
        place = torch.arange(len(ids))
        own = log_probs[place, ids]
        log_probs[:, network.banned] = -torch.inf
        history = place * 0, ids.expand(len(ids), -1), place
        choices = guide.choices(setting, *history, log_probs, network.states)
        changes = guide.mixer(choices.log_probs, choices.features)[0]
        return (own + (changes * (choices.tokens == ids[:, None])).sum(1)).cumsum(0).tolist()

    scores, alive, margin = list(map(beginnings, given)), range(len(given)), 1.5
    for step in range(3):
        floor = max(scores[x][step] for x in alive) - margin
        kept = {tuple(given[x][: step + 1]) for x in alive if not x or scores[x][step] >= floor}
        alive = [x for x in alive if tuple(given[x][: step + 1]) in kept]
    found = searched(network, inputs, voters, [0, 0], 4, margin=margin, given=given)
    assert 1 < len(alive) < len(given)
    assert (found.given >= 0).nonzero()[:, 0].tolist() == alive
    assert found.outputs[found.given[alive]].tolist() == [given[x] for x in alive]


def test_no_margin_stops_the_best_of_the_plain_beam(narrow):
    network, allowed = narrow
    inputs, voters = network.inputs(SOURCES[:1]), [[*allowed, network.end]]
    greedy = searched(network, inputs, voters, [1, 0], 30).outputs.tolist()
    assert searched(network, inputs, voters, [1, 0], 30, margin=0.0).outputs.tolist() == greedy


def test_a_paragraph_cannot_end_before_its_last_sentence(narrow):
    network, (tea, book, stop) = narrow
    voters = [[tea, stop, book, stop, network.end]]
    outputs = searched(
        network, network.inputs(SOURCES[:1]), voters, [400, 0], 5, 2
    ).outputs.tolist()
    assert len(outputs) == 1 + 7 + 33  # of two, three and four subwords
    assert all(output.count(stop) >= 2 for output in outputs)


def test_votes_equal_those_of_counting_and_a_repeat_is_not_paid_twice():
    rows, weights = (
        random_rows(4, 7, [1, 2, 3], 1),
        [[0.4, 0.9], [0.3, 0.5], [0.2, 0.7], [0.1, 0.2]],
    )
    evidence = evidence_of(rows, weights)

    def uses(row, gram):
        text = [START] * (len(gram) - 1) + row
        return sum(text[at : at + len(gram)] == gram for at in range(len(row)))

    for history in random_rows(30, 5, [1, 2, 3], seed=1):
        padded = torch.tensor([[*history, 9, 9]])
        found = evidence(
            torch.tensor([0]), padded, torch.tensor([len(history)]), torch.tensor([[1, 2, 3]])
        )
        for token, order in product((1, 2, 3), range(ORDERS)):
            gram = [*[START] * ORDERS, *history, token][-order - 1 :]
            own = [
                x
                for x, row in zip(weights, rows, strict=True)
                if uses(row, gram) > uses(history, gram)
            ]
            expected = sum(x for x, _ in own), max((y for _, y in own), default=0)
            assert found[0, token - 1].view(ORDERS, 2)[order].tolist() == pytest.approx(expected)


def test_a_piece_that_translates_a_mismatch_gets_no_vote():
    evidence = evidence_of([[5, 6, 7]], [[0.0, 1.0]], stale=[1])
    found = evidence(
        torch.tensor([0]), torch.tensor([[5, 6]]), torch.tensor([2]), torch.tensor([[7]])
    )
    assert found.view(ORDERS, 2)[:, 1].tolist() == [1, 0, 0, 0]


def test_the_mixer_is_normalised_has_right_gradients_and_learns_which_votes_count():
    mixer, log_probs = Mixer(), torch.randn(200, 9).log_softmax(1)[:, :5]
    features = torch.rand(200, 5, len(mixer.direct))
    right = features[:, :, 3].argmax(1)
    mixer.fit(Shortlist(torch.arange(5).expand(200, -1), log_probs, features), right)
    changes, others = mixer(log_probs, features)
    probs = (log_probs + changes).exp()
    total = probs.sum(1) + (1 - log_probs.exp().sum(1)) * others.exp()
    torch.testing.assert_close(total, torch.ones(200))
    assert (probs.argmax(1) == right).float().mean() > 0.8
    inputs = log_probs[:4].double(), features[:4].double()
    assert parameter_gradcheck(mixer, lambda: mixer(*inputs))


def test_a_pickle_a_changed_folder_and_code_of_its_own_are_refused(networks, tmp_path):
    folder = shutil.copytree(networks("marian"), tmp_path / "a")
    pinned, config = Pinned.of(str(folder)), folder / "config.json"
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    own = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    config.write_text(json.dumps(json.loads(config.read_text()) | own))
    with pytest.raises(EbmtError, match="is not the one"):
        pinned.open()
    with pytest.raises(EbmtError, match="cannot open the network"):
        Pinned.of(str(folder)).open()
    assert not (tmp_path / "ran").exists()
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(EbmtError, match="a pickle is never opened"):
        Pinned.of(str(folder))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_step_of_the_search_reads_from_the_device_once(networks, family):
    network, reads, steps = opened(networks(family)), [], []
    inputs = network.inputs(SOURCES)
    for length in (6, 16):
        voters = [[*network.outputs(TARGETS)[0][:1] * length, network.end]] * len(inputs)
        with counted() as count:
            steps.append(searched(network, inputs, voters, [2, 2], 4).outputs.width)
        reads.append(count.reads)
    assert reads[1] - reads[0] == steps[1] - steps[0] == 10


@pytest.mark.parametrize(
    ("family", "optimizer"), [("t5", "adam"), ("marian", "muon"), ("decoder only", "adam")]
)
def test_a_step_of_fine_tuning_reads_from_the_device_at_most_once(networks, family, optimizer):
    network, reads = opened(networks(family)), []
    pairs = network.inputs(SOURCES * 40), network.outputs(TARGETS * 40)
    for steps in (1, 11):
        with counted() as count:
            config = FinetuneConfig(steps, batch_tokens=100, optimizer=optimizer)
            finetune_network(network, PairStream.of_rows(pairs), config, torch.float32, 0)
        reads.append(count.reads)
    assert reads[1] - reads[0] <= 10


def test_attention_on_a_gpu_is_kept_from_cudnn(networks, monkeypatch):
    network, seen = opened(networks("t5")), []
    monkeypatch.setattr(Network, "device", torch.device("cuda"))
    network.run(lambda: seen.append(torch.backends.cuda.cudnn_sdp_enabled()))
    assert seen == [False]
    assert torch.backends.cuda.cudnn_sdp_enabled()
