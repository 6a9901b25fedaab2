import logging
import random
from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest
import torch

import ebmt_torch
from ebmt_torch.components.batch import Candidates
from ebmt_torch.components.corrections.steps import FACTS, find_steps
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.python_data import rows_of
from ebmt_torch.ops.bleu import log_bleu
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training import folds, on_corpus
from ebmt_torch.training.corrections import CorrectionLearner, _with_slots, bleu_slope
from tests.devices import FAKE_GPU, FakeGpu
from tests.processes import finish, start
from tests.toy import UNSEEN, batch_of, config_of, ragged, toy_pairs, train, write_tsv

WORDS = {"red": "rot", "old": "alt", "big": "dick", "new": "neu", "wet": "nass", "hot": "warm"}
# So short-sighted that no dense feature sees from the first word to the last.
SETTINGS = {"rules.max_gaps": 0, "rules.max_phrase": 1, "lm.order": 2, "minus": ["collocations"]}


def far_pairs(count, seed):
    """The last word decides how the first is translated."""
    generator, pairs = random.Random(seed), []
    for _ in range(count):
        first, last, own = generator.choice([("du", "friend", "freund"), ("sie", "sir", "herr")])
        middle = generator.choices(list(WORDS), k=4)
        target = " ".join([first, *map(WORDS.get, middle), own])
        pairs.append((" ".join(["you", *middle, last]), target))
    return pairs


TRAIN, DEV, TEST = far_pairs(200, 0), far_pairs(30, 1), far_pairs(40, 2)


def trained(is_on=True, dev=DEV, **options):
    tuning = {"on_corpus": is_on, "corpus_words": 600}
    config = config_of("hiero", SETTINGS, exact_match=False)
    return train(TRAIN, config, dev, rounds=1, tuning=tuning, src="en", tgt="de", **options)


def right(model):
    sources, targets = zip(*TEST, strict=True)
    return sum(map(str.__eq__, model.translate(sources), targets))


@pytest.fixture(scope="module")
def model():
    return trained()


def test_the_corpus_teaches_what_dev_cannot_and_a_checkpoint_keeps_it(model, tmp_path):
    assert right(trained(False)) < 30
    ebmt_torch.save(model, tmp_path / "model")
    assert right(model) == right(ebmt_torch.load(tmp_path / "model")) == len(TEST)


def test_a_system_that_is_built_again_with_its_held_out_pairs_keeps_its_corrections():
    assert right(trained(dev=False)) > 30  # it is tuned on only ten sentences


def test_no_fold_is_translated_by_a_system_that_has_seen_it(monkeypatch):
    seen, lists = [], folds.scored_lists

    def watched(model, corpus):
        memory = model.foundation.memory.sources
        seen.append((set(memory.texts(torch.arange(len(memory)))), set(corpus.sources)))
        return lists(model, corpus)

    monkeypatch.setattr(folds, "scored_lists", watched)
    trained()
    (first_known, first), (second_known, second) = seen  # half of the words make two folds
    assert not first & second
    for known, held in (first_known, first), (second_known, second):
        assert known == {source for source, _ in TRAIN} - held


def test_a_run_that_is_killed_goes_on_from_its_last_fold_on_a_gpu(tmp_path, monkeypatch):
    with FakeGpu():
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
            patch.setattr(CorrectionLearner, "step", lambda *_: 1 / 0)
            trained(stages=Stages(tmp_path), device=FAKE_GPU)
        assert right(trained(stages=(stages := Stages(tmp_path)), device=FAKE_GPU)) == len(TEST)
    assert stages.computed == ["corrections"]


@pytest.mark.parametrize("name", ["word", "neural"])
def test_a_lattice_and_a_network_take_it_too(name, networks):
    settings = (
        {"network": networks("marian"), "minus": ["joint", "trees"]} if name == "neural" else {}
    )
    stages, tuning = Stages(), {"on_corpus": True, "corpus_words": 100}
    model = train(toy_pairs(), config_of(name, settings), UNSEEN, stages=stages, tuning=tuning)
    assert stages.computed.count("fold") == 1
    assert stages.computed.count("datastore") == (name == "neural")
    assert model.translate([UNSEEN[0][0]]) == [UNSEEN[0][1]]


def test_it_trains_inside_a_callers_autocast():
    with torch.autocast("cpu"):
        assert right(trained()) == len(TEST)


def test_what_gains_nothing_on_dev_is_undone(caplog):
    dev = [(source, "ihr " + target.split(" ", 1)[1]) for source, target in DEV]
    with caplog.at_level(logging.WARNING):
        model = trained(dev=dev)
    assert "is undone" in caplog.text
    assert not len(model.components.corrections.table)


def test_two_ranks_learn_what_one_does(model, two_ranks):
    files = f"data.train={write_tsv(Path('a'), TRAIN)}", f"data.dev={write_tsv(Path('b'), DEV)}"
    options = [f"model.{key}={value}" for key, value in SETTINGS.items()]
    options += "tuning.on_corpus=true", "tuning.corpus_words=600", "tuning.rounds=1", "cache=false"
    options += "tuning.nbest=20", "data.src=en", "data.tgt=de", "model.batch_tokens=100"
    finish(start("train", "model=hiero", *files, *options, "checkpoint=two", program=two_ranks))
    tables = (x.components.corrections.table for x in (model, ebmt_torch.load("two")))
    torch.testing.assert_close(*tables, atol=5e-3, rtol=0)


def steps_by_hand(source, target, origins):
    words, text = ["<s>", *source, "</s>"], [0, 0, *map(text_key, ["<s>", *target, "</s>"])]
    keys, path = [0, *map(text_key, words), 0], [0, *(x + 1 for x in origins), len(words) - 1]
    steps = Counter()
    for at, (before, here) in enumerate(pairwise(path)):
        jump = max(-5, min(5, here - before)) + 6
        steps[*text[at : at + 4][::-1], *keys[here : here + 3], keys[before + 1], jump] += 1
    for here in range(1, len(words) - 1):
        if (uses := path.count(here)) != 1:
            steps[min(uses, 3) + 1, 0, 0, 0, *keys[here : here + 3], 0, 0] += 1
    return steps


def test_steps_are_those_of_a_loop_over_each_candidate(model):
    generator, batch = random.Random(0), batch_of(model, ["you red old hot wet new big sir", "red"])
    words = model.foundation.target_language.vocabulary
    texts = [generator.choices(list(WORDS.values()), k=generator.randint(0, 6)) for _ in range(30)]
    sentence = torch.tensor([generator.randrange(2) for _ in texts])
    candidates = Candidates(sentence, ragged(list(map(words.encode, texts))), list)
    steps = find_steps(batch, candidates, None)
    origins = batch.origins(candidates)[0].tolist()
    names = "word", "back1", "back2", "back3", "left", "origin", "right", "last_origin", "jump"
    table = steps.table.with_values(steps.table.values[:, list(map(FACTS.index, names))]).tolist()
    for number, members in enumerate(steps.members.tolist()):
        row = int(sentence[number])
        expected = steps_by_hand(batch.tokens[row], texts[number], origins[number])
        assert Counter(tuple(table[row][x]) for x in members) == expected


def test_the_gradient_of_the_expected_statistics():
    model = train(toy_pairs(), on_corpus.with_corrections(config_of("hiero"))).double()
    corrections = model.components.corrections
    corrections.initialize(model.foundation, 10)
    lists = folds.scored_lists(model, Corpus.from_rows([("We like tea now.", "我们要茶。")] * 2))
    lists = _with_slots(corrections, lists)
    learner = CorrectionLearner(corrections, model.weights.weight.data / 9, lists)
    parameters = corrections.table, learner.shift
    assert torch.autograd.gradcheck(
        lambda *_: learner.expected_statistics(lists), parameters, fast_mode=True
    )


@pytest.mark.parametrize("reference", [8000, 12000])
def test_the_slope_is_that_of_log_bleu_on_each_side_of_the_brevity_penalty(reference):
    statistics = torch.tensor([10000.0, reference, 7000, 5000, 3000, 2000, 10000, 9000, 8000, 7000])
    expected = torch.func.grad(log_bleu)(statistics) * statistics[0]
    torch.testing.assert_close(bleu_slope(statistics), expected, atol=1e-3, rtol=1e-3)


def test_a_source_with_a_target_in_another_fold_is_skipped():
    held, rest = (
        Pairs.of(rows_of(rows, "pairs", DataConfig().layout))
        for rows in ([("a", "x"), ("b", "y"), ("a", "z")], [("c", "z")])
    )
    assert list(held.unlike(rest).sources) == ["b"]
