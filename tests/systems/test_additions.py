"""`add` keeps its pairs apart from the corpus, and must give what one corpus of both would."""

import copy

import pytest
import torch

import ebmt_torch
from ebmt_torch.models.alignment.lexicon import Lexicon
from tests.training.test_checkpoint import RELEASED

NEW = (
    ["I need cocoa.", "We like tea.", "I need cocoa."],
    ["我需要可可。", "我们爱茶。", "我要可可。"],
)


def test_the_tables_of_the_corpus_are_not_touched(word_model):
    model = copy.deepcopy(word_model)
    parts = model.foundation.memory, model.foundation.examples, model.foundation.lexicon
    before = [
        {k: x.data_ptr() for k, x in part.state_dict().items() if x.numel() > 3} for part in parts
    ]
    model.add(*NEW)
    for part, places in zip(parts, before, strict=True):
        assert {name: part.state_dict()[name].data_ptr() for name in places} == places


def test_added_links_count_as_they_would_in_the_corpus(word_model):
    model, whole = copy.deepcopy(word_model), Lexicon()
    model.add(*NEW)
    examples, lexicon = model.foundation.examples, model.foundation.lexicon
    whole.fit(examples[torch.arange(len(examples.source))], 100, 100)
    pairs = divmod(lexicon.added.pairs.keys.numpy(), 1 << 32)
    torch.testing.assert_close(*(x(*map(torch.tensor, pairs)) for x in (lexicon, whole)))


@pytest.mark.parametrize("released", [False, True])
def test_only_the_latest_pair_of_a_source_is_found(word_model, released, tmp_path):
    model = ebmt_torch.load(RELEASED / "v1" / "hybrid") if released else copy.deepcopy(word_model)
    source = model.foundation.memory.sources.texts(torch.tensor([1]))[0]
    for target in ("甲。", "乙。", "丙" * 300):  # the last is too long to be an example
        model.add([source], [target])
        ebmt_torch.save(model, tmp_path)
        (record,) = (model := ebmt_torch.load(tmp_path)).explain([source])
        found = [(x["target"], x["used"]) for x in record["examples"] if x["source"] == source]
        assert (record["text"], found) == (target, [(target, True)] * (len(target) < 9))
