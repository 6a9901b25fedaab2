"""The examples that take a role, and how components find each other."""

from pathlib import Path

import pytest
import torch

import ebmt_torch
from ebmt_torch.components.dependencies import connect
from ebmt_torch.components.plugins import import_plugin
from ebmt_torch.components.roles import ScoresInSearch
from tests.toy import UNSEEN, config_of, ragged, toy_pairs, train

EXAMPLES = Path(__file__).parents[2] / "examples"
SOURCE, TARGET = UNSEEN[0]


def with_example(name, pairs, **more):
    import_plugin(str(EXAMPLES / f"{name}.py"))
    ebmt_torch.save(train(pairs, config_of("hiero", plus=[name]), **more), "saved")
    return ebmt_torch.load("saved")


def test_a_language_model_in_the_search_adds_up_to_its_score_of_the_whole(ebmt):
    model = with_example("bigram_lm", toy_pairs())
    language, options = model.foundation.target_language, model.nbest([SOURCE], 8)[0]
    ids = ragged(language.encode([language.tokenize(x.text) for x in options]).tolist())
    whole, _ = model.components["bigram_lm"].score(ids.wrap(2, 3))
    assert options[0].text == TARGET
    assert len(options) > 1
    torch.testing.assert_close(torch.tensor([x.features["bigram_lm"] for x in options]), whole)


def test_a_rescorer_proposes_texts_that_the_search_cannot_make(ebmt):
    model = with_example("swap_words", [(b, a) for a, b in toy_pairs()])
    assert model.translate([TARGET]) == [SOURCE]
    model.final_pass.weight.data[model.final_pass.names.index("swapped")] = 1
    ((best,),) = model.nbest([TARGET], 1)
    assert best.features["swapped"] == 1
    assert best.text != SOURCE
    assert sorted(best.text.lower().split()) == sorted(SOURCE.lower().split())


class Base(ebmt_torch.Component):
    pass


class Scorer(Base, ScoresInSearch):
    def state_scorers(self):
        return {}


class Absent(ebmt_torch.Component):
    pass


class Dependent(ebmt_torch.Component):
    base = ebmt_torch.Needs(Base)
    absent = ebmt_torch.Uses(Absent)
    scorers = ebmt_torch.UsesAll(ScoresInSearch)


def test_a_component_gets_the_others_by_class_and_does_not_save_them():
    scorer, dependent = Scorer(None, None), Dependent(None, None)
    with pytest.raises(ebmt_torch.EbmtError, match="not there until"):
        _ = dependent.base
    connect([scorer, dependent])
    assert (dependent.base, dependent.absent, dependent.scorers) == (scorer, None, [scorer])
    assert list(dependent.children()) == []


def test_what_a_component_needs_is_added_to_the_list():
    assert "neighbours" in config_of("hiero", plus=["examples"]).of_component
    assert "neighbours" not in config_of("hiero").of_component
