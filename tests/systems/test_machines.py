"""Every component, in each language that it treats apart: on threads and on stand-in GPUs."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import ebmt_torch
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.stages.cache import Stages
from tests import chinese, japanese, toy
from tests.devices import FAKE_GPU, FakeGpu, Racy, threads
from tests.systems.test_predictors import CASES as PREDICTOR_CASES
from tests.toy import config_of, train

CORPORA = {
    "en": (toy.toy_pairs(), toy.UNSEEN),
    "ja": (japanese.japanese_pairs(), japanese.UNSEEN),
    "zh": (chinese.chinese_pairs(), chinese.UNSEEN),
    "fr": (toy.french_pairs(), toy.UNSEEN_FRENCH),
}
SYSTEMS = [
    *(("word", "en"), ("tree", "en"), ("hybrid", "en"), ("hiero_paper", "ja"), ("hybrid", "ja")),
    *(("transducer", "zh"), ("hybrid", "zh"), ("hybrid", "fr"), ("neural", "en")),
    *((name, "") for name in PREDICTOR_CASES),
]
pytestmark = pytest.mark.parametrize(("name", "language"), SYSTEMS)


SETTINGS = {"hybrid": {"joint.epochs": 1}}


@pytest.fixture(scope="module", autouse=True)
def _network(networks):
    SETTINGS["neural"] = {"network": networks("marian"), "finetune.steps": 2}
    SETTINGS["neural"] |= {"minus": ["joint", "trees", "collocations"]}


def trained(name, language, changes=None, **options):
    """The model, and lines for it."""
    if not language:
        rows, line = PREDICTOR_CASES[name]
        return train(rows, config_of(name), rows, **options), [line]
    pairs, unseen = CORPORA[language]
    config = config_of(name, SETTINGS.get(name), **changes or {})
    return train(pairs, config, unseen, **options), [source for source, _ in unseen]


def rounds_for(name, language):
    """Tuning is the same code for all: with one pass, with two, and with three."""
    return int(language == "en" and name in ("word", "hybrid", "neural"))


def answers(model, lines):
    return (model.translate if isinstance(model, ebmt_torch.Translator) else model.predict)(lines)


@pytest.fixture
def eager_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(2e-4)
    yield
    sys.setswitchinterval(before)


def test_several_threads_give_the_result_of_one(name, language, monkeypatch, eager_switching):
    monkeypatch.setattr("ebmt_torch.models.alignment.batch._CELLS_PER_BATCH", 400)
    monkeypatch.setattr("ebmt_torch.models.grammar.rule_counts._TOKENS_PER_BATCH", 400)
    monkeypatch.setattr("ebmt_torch.components.voice.tagger._REMEMBERED_PARSES", 1)
    with threads(4):
        model, lines = trained(name, language, {"batch_tokens": 60}, rounds=int(name == "neural"))
        if language:
            assert model.translate(lines) == [target for _, target in CORPORA[language][1]]
            lines = [
                f"{number} {line}"
                for number in range(4 if name == "neural" else 16)
                for line in lines
            ]
        by_workers = answers(model, lines)
    with threads(1), ThreadPoolExecutor(4) as callers:  # as a server would call it
        by_callers = list(callers.map(answers, [model] * 4, [lines] * 4))
        assert by_callers == [by_workers] * 4 == [answers(model, lines)] * 4


def test_no_operator_mixes_a_gpu_and_the_host(name, language, tmp_path, monkeypatch):
    if name == "neural":  # Marian builds its tables out of the stand-in's sight
        copies = [Pinned.of(SETTINGS[name]["network"]).open() for _ in range(8)]
        monkeypatch.setattr(Pinned, "open", lambda _: copies.pop())
    with FakeGpu():
        for _ in ("computed", "cached"):
            stages = Stages(tmp_path)
            model, lines = trained(
                name, language, device=FAKE_GPU, stages=stages, rounds=rounds_for(name, language)
            )
        assert stages.computed == []
        ebmt_torch.save(model, tmp_path / "model")
        model = ebmt_torch.load(tmp_path / "model", FAKE_GPU)
        assert {x.device for x in (*model.parameters(), *model.buffers())} == {FAKE_GPU}
        found = answers(model, lines)
        if language:
            source, target = CORPORA[language][1][0]
            model.add([source], [target])
            assert model.explain([f"7 {source}", source])[1]["text"] == target
    assert found == answers(ebmt_torch.load(tmp_path / "model", "cpu"), lines)


def test_a_run_resumes_though_sums_land_in_another_order(name, language, tmp_path):
    runs = [Stages(tmp_path / folder) for folder in ("a", "b")]
    for seed, stages in enumerate(runs):
        with Racy(seed):
            trained(name, language, stages=stages, rounds=rounds_for(name, language))
    keys = [{path.name for path in stages.folder.iterdir()} for stages in runs]
    assert keys[0] == keys[1]
    assert runs[0].computed
