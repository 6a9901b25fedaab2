"""What holds for every translation system."""

from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ebmt_torch
from ebmt_torch.systems.registry import SYSTEMS
from tests.devices import Watcher
from tests.toy import UNSEEN, toy_pairs, train

TRANSLATORS = [
    name for name, (_, kind) in SYSTEMS.items() if issubclass(kind, ebmt_torch.Translator)
]
pytestmark = pytest.mark.parametrize("name", TRANSLATORS)
SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))


@cache
def trained(name):
    return train(toy_pairs(), SYSTEMS[name][0]())


def test_translates_and_reorders_new_sentences(name, device):
    model = train(toy_pairs(), SYSTEMS[name][0](), device=device)
    with torch.inference_mode():
        assert model.translate(SOURCES) == TARGETS


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("We need 250 apples.", "我们需要250个苹果。"),
        ("We need ``x  = 1``.", "我们需要 ``x = 1``。"),
        ("They found McDonald.", "他们找到McDonald。"),
        ("They found 𠮷.", "他们找到𠮷。"),
    ],
)
def test_numbers_code_and_unknown_words_are_carried_over(name, source, target):
    assert trained(name).translate([source]) == [target]


def test_an_exact_match_gives_its_commonest_stored_translation(name):
    stored = [("I like tea.", "茶， 我 愛！")] * 2
    model = train(stored + toy_pairs(), SYSTEMS[name][0]())
    assert model.translate([" I  like tea. "]) == ["茶， 我 愛！"]
    assert [t.exact_match for t in model.nbest(["I like tea."], 3)[0]] == [True, False, False]


def test_nbest_lists_are_distinct_sorted_and_explained_by_their_features(name):
    model = trained(name)
    for options in model.nbest([SOURCES[1], " ".join(SOURCES * 4)], 4):
        assert len({option.text for option in options}) == len(options) > 1
        assert [o.score for o in options] == sorted((o.score for o in options), reverse=True)
        for option in options:
            total = sum(w * option.features[f] for f, w in model.weights.as_dict().items())
            assert option.score == pytest.approx(total, abs=1e-3)


@given(lines=st.lists(st.text() | st.sampled_from(["", "...", "|||", "<s> [X] </s>"]), max_size=4))
def test_one_output_line_for_each_input_line(name, lines):
    model = trained(name)
    outputs = model.translate(lines)
    assert [bool(o) for o in outputs] == [bool(model.source_language.clean(x)) for x in lines]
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
    model = train(pairs, SYSTEMS[name][0]())
    assert all(t.isfinite().all() for t in model.state_dict().values() if t.is_floating_point())
    assert "Zed" in model.translate(["I like Zed a lot."])[0]


def test_scores_carry_gradients_to_the_weights_and_tables(name):
    model = train(toy_pairs(), SYSTEMS[name][0]())
    found = model(model.segment(SOURCES)[1], 5)
    model.weights(found.features).log_softmax(0)[0].backward()
    assert model.weights.weight.grad.any()
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)


def test_no_tensor_is_made_on_the_default_device(name, tmp_path):
    with torch.device("meta"), Watcher():
        dev = [("We want Tom today.", "我们今天想要Tom。"), *UNSEEN]
        ebmt_torch.save(train(toy_pairs(), SYSTEMS[name][0](), dev, rounds=1), tmp_path)
        assert ebmt_torch.load(tmp_path, "cpu").translate(SOURCES) == TARGETS


def test_operator_calls_and_host_reads_do_not_grow_with_the_batch(name):
    model, watchers = trained(name), [Watcher(), Watcher()]
    model.translate(SOURCES)
    for watcher, copies in zip(watchers, (2, 40), strict=True):
        with watcher:
            model.translate(SOURCES * copies)
    assert 0 < watchers[1].calls <= 1.02 * watchers[0].calls
    assert 0 < watchers[1].host_reads <= watchers[0].host_reads
