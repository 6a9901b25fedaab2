"""What holds for every translation system."""

import copy
import re
from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ebmt_torch
from benchmarks.gpu.reads import counted
from tests.devices import Watcher
from tests.toy import TRANSLATORS, UNSEEN, config_of, toy_pairs, train

pytestmark = pytest.mark.parametrize("name", TRANSLATORS)
SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))
AMBIGUOUS = "Zed and Tom want 7 apples today."


@cache
def trained(name):
    return train(toy_pairs(), config_of(name))


def test_translates_and_reorders_new_sentences(name, device):
    model = train(toy_pairs(), config_of(name), device=device)
    with torch.inference_mode():
        assert model.translate(SOURCES) == TARGETS


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("We need 250 apples.", "我们需要250个苹果。"),
        ("We need ``x  = 1``.", "我们需要 ``x  = 1``。"),
        ("They found McDonald.", "他们找到McDonald。"),
        ("They found 𠮷.", "他们找到𠮷。"),
    ],
)
def test_numbers_code_and_unknown_words_are_carried_over(name, source, target):
    assert trained(name).translate([source]) == [target]


def test_an_exact_match_gives_its_commonest_stored_translation(name):
    stored = [("I like tea.", "茶， 我 愛！")] * 2
    model = train(stored + toy_pairs(), config_of(name))
    assert model.translate([" I  like tea. "]) == ["茶， 我 愛！"]
    assert [t.exact_match for t in model.nbest(["I like tea."], 3)[0]] == [True, False, False]


def test_nbest_lists_are_distinct_sorted_and_explained_by_their_features(name):
    model = trained(name)
    for options in model.nbest([AMBIGUOUS, " ".join([AMBIGUOUS] * 8)], 4):
        assert len({option.text for option in options}) == len(options) > 1
        scores = [option.score for option in options]
        assert scores == pytest.approx(sorted(scores, reverse=True), abs=1e-3)
        for option in options:
            total = sum(w * option.features[f] for f, w in model.weights.as_dict().items())
            assert option.score == pytest.approx(total, abs=1e-3)


@given(lines=st.lists(st.text() | st.sampled_from(["", "...", "|||", "<s> [X] </s>"]), max_size=4))
def test_one_output_line_for_each_input_line(name, lines):
    model = trained(name)
    outputs = model.translate(lines)
    assert [bool(o) for o in outputs] == [
        bool(model.foundation.source_language.clean(x)) for x in lines
    ]
    assert not any("\n" in output or "\r" in output for output in outputs)


def test_results_do_not_depend_on_the_batch(name):
    lines = [*SOURCES, "tea", "Zed and Tom want 7 books today, today!", "", "today water like I"]
    model = trained(name)
    assert model.translate(lines[::-1])[::-1] == [model.translate([line])[0] for line in lines]


def test_a_very_long_line_is_split_and_joined(name):
    assert trained(name).translate([" ".join([SOURCES[0]] * 1250)]) == [TARGETS[0] * 1250]
    assert trained(name).translate(["Zed " * 500])[0].count("Zed") == 500


@pytest.mark.parametrize(
    "pairs", [toy_pairs()[:5], toy_pairs()[:1] * 1000, [("a", "甲")], [("!", "1")]]
)
def test_degenerate_corpora_train_without_nan(name, pairs):
    model = train(pairs, config_of(name))
    assert all(t.isfinite().all() for t in model.state_dict().values() if t.is_floating_point())
    assert "Zed" in model.translate(["I like Zed a lot."])[0]


def test_scores_carry_gradients_to_the_weights_and_tables(name):
    model = train(toy_pairs(), config_of(name))
    found = model(model.engine.segment([AMBIGUOUS])[0], 5)
    model.weights(found.features).log_softmax(0)[0].backward()
    assert model.weights.weight.grad.any()
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)


def test_no_tensor_is_made_on_the_default_device(name, tmp_path):
    with torch.device("meta"), Watcher():
        dev = [("We want Tom today.", "我们今天想要Tom。"), *UNSEEN]
        ebmt_torch.save(train(toy_pairs(), config_of(name), dev, rounds=1), tmp_path)
        assert ebmt_torch.load(tmp_path, "cpu").translate(SOURCES) == TARGETS


def test_operator_calls_and_host_reads_do_not_grow_with_the_batch(name):
    model, counts = trained(name), []
    model.translate(SOURCES)
    for copies in (2, 40):
        with counted() as count:
            model.translate(SOURCES * copies)
        counts.append(count)
    assert 0 < counts[1].operators <= 1.02 * counts[0].operators
    assert 0 < counts[1].reads <= counts[0].reads


def test_added_pairs_are_used_at_once_and_saved(name, tmp_path):
    model = copy.deepcopy(trained(name))
    with torch.device("meta"), Watcher():
        model.add(["I need cocoa.", "I like tea."], ["我需要可可。", "甲"])
        model.add(["I like tea.", "You found flux capacitors."], ["我爱茶！", "你找到通量电容器。"])
        model.add(["Zed " * 200], ["长"])
    ebmt_torch.save(model, tmp_path)
    lines = [
        "They want cocoa.",
        "I like tea.",
        "We need flux capacitors.",
        "Zed " * 200,
        SOURCES[0],
    ]
    expected = ["他们想要可可。", "我爱茶！", "我们需要通量电容器。", "长", TARGETS[0]]
    assert model.translate(lines) == ebmt_torch.load(tmp_path).translate(lines) == expected
    examples = model.explain(["I like tea!"])[0]["examples"]
    assert [x["target"] for x in examples if x["source"] == "I like tea."] == ["我爱茶！"]
    with pytest.raises(ebmt_torch.EbmtError, match="pair 2 has an empty side"):
        model.add(["We need coffee.", "b"], ["甲", " "])
    assert model.translate(SOURCES[:1]) == TARGETS[:1]


def test_an_explanation_holds_together(name):
    lines = [" ".join(SOURCES * 4), "Zed", "", "We need 250 apples!"]
    records = trained(name).explain(lines)
    assert [record["text"] for record in records] == trained(name).translate(lines)
    source, target = records[0]["source_tokens"], records[0]["target_tokens"]
    links = [(source[i], target[j]) for i, j in records[0]["alignment"]]
    assert links.count(("coffee", "咖啡")) == links.count(("today", "今天")) == 4
    for record in records:
        for example in record["examples"]:
            tokens = dict(enumerate(example["source_tokens"]))
            for edit in example["edits"]:
                assert tokens.pop(edit["example"], None) == edit["old"]
            words = list(tokens.values())
            for edit in (edit for edit in example["edits"] if edit["new"]):
                words.insert(edit["source"] - example["span"][0], edit["new"])
            assert words == record["source_tokens"][slice(*example["span"])]


def test_added_translations_stay_whole_and_corrections_reach_paragraphs(name):
    model = copy.deepcopy(trained(name))
    model.add(["Kowalski", "I need 3 apples."], ["科瓦尔斯基", "苹果3个，快！"])
    lines = ["They like Kowalski.", "i need 8 apples.", f"{SOURCES[0]} I need 5 apples."]
    expected = ["他们喜欢科瓦尔斯基。", "苹果8个，快！", f"{TARGETS[0]}苹果5个，快！"]
    assert model.translate(lines) == expected


def test_autocast_changes_no_translation(name, device):
    model = train(toy_pairs(), config_of(name), device=device)
    with torch.autocast(device.type, torch.bfloat16):
        assert model.translate(SOURCES) == TARGETS
        loss = ebmt_torch.expected_bleu_loss(model, [AMBIGUOUS], [["Tom今天想要7个苹果。"]])
    loss.backward()
    assert loss.dtype == torch.float
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)


def test_forest_marginals_are_the_gradient_of_the_log_partition(name):
    forest = trained(name).forest([AMBIGUOUS, SOURCES[0]])
    (slope,) = torch.autograd.grad(forest.log_partition().sum(), forest.scores)
    torch.testing.assert_close(forest.marginals(), slope, atol=1e-4, rtol=1e-3)
    assert set(forest.sentence.tolist()) == {0, 1}


@pytest.mark.parametrize(
    "source", ["We need <b>tea</b> today.", "<i>They <b>want</b></i> %s %d today <br/>."]
)
def test_markup_stays_whole_and_in_order(name, source):
    for option in trained(name).nbest([source], 20)[0]:
        pattern = r"</?[bi]>" if "%" not in source else r"%[sd]"
        assert re.findall(pattern, option.text) == re.findall(pattern, source)
        assert sorted(re.findall("<.*?>", option.text)) == sorted(re.findall("<.*?>", source))
