"""A user's component goes wherever ours do."""

import json
import shutil
import sys
import threading
from collections import Counter
from dataclasses import dataclass, field, make_dataclass
from pathlib import Path

import pytest
import torch

import ebmt_torch
from ebmt_torch.components.plugins import import_plugin
from ebmt_torch.components.registry import REGISTERED
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.neural.tools.reranking import Reranker
from ebmt_torch.stages.code import code_digest
from tests.devices import threads
from tests.processes import finish, start
from tests.toy import UNSEEN, toy_pairs, write_tsv

PLUGIN = Path(__file__).with_name("plugin.py")
EXAMPLE = Path(__file__).parents[2] / "examples" / "pretrained_lm.py"
SOURCE, TARGET = "We need cocoa today.", "我们今天需要可可。"
DEV = [*UNSEEN, ("We want Tom today.", "我们今天想要Tom。")]
SETTINGS = {"tuning.min_sentences": 2, "tuning.rounds": 1}
TRAIN = "train", "model=hiero", "data.train=train.tsv", "data.dev=dev.tsv", "tuning.rounds=1"
TRAIN += "tuning.min_sentences=2", "model.plus=[house_style]", "model.house_style.terms=terms.tsv"


@pytest.fixture(autouse=True)
def files(ebmt):
    write_tsv(Path("terms.tsv"), [("cocoa", "可可")])
    write_tsv(Path("dev.tsv"), DEV)
    shutil.copy(PLUGIN, "house_plugin.py")


def with_component(name, model="hiero", **more):
    settings = SETTINGS | {"model.plus": [name]} | more
    return ebmt_torch.train(toy_pairs(), model, DEV, settings=settings)


def house_model(model="hiero", **more):
    import_plugin("house_plugin.py")
    return with_component("house_style", model, **{"model.house_style.terms": "terms.tsv"} | more)


def computed(folder):
    return json.loads(Path(folder, "metrics.json").read_text())["computed_stages"]


@pytest.mark.parametrize("name", ["hiero", "word", "hybrid"])
def test_it_is_trained_explained_saved_and_loaded_from_python(name):
    model = house_model(name)
    ebmt_torch.save(model, "saved")
    Path("terms.tsv").unlink()
    (record,) = ebmt_torch.load("saved").explain([f"{SOURCE} " * 5])
    assert record["text"] == TARGET * 5
    assert record["notes"] == {"house_style": [{"cocoa": 1}] * 5}
    assert (record["features"]["terms"], record["features"]["characters"]) == (5, 5 * len(TARGET))
    assert record["features"]["familiar_words"] > 0
    loaded, trained = (x.nbest([SOURCE], 1)[0][0] for x in (ebmt_torch.load("saved"), model))
    assert loaded.features == pytest.approx(trained.features, abs=1e-4)


def test_its_weight_is_tuned():
    write_tsv(Path("terms.tsv"), [("coffee", "茶")])  # which dev shows to be wrong
    settings = {
        "model.weights.terms": 15.0,
        "model.search.threshold": 100,
        "tuning.regularization": 0.01,
    }
    untuned, tuned = (house_model(**settings, **{"tuning.rounds": rounds}) for rounds in (0, 2))
    assert untuned.translate(["We need coffee."]) == ["我们需要茶。"]
    assert tuned.weights.as_dict()["terms"] < 15


def test_its_parameters_are_fine_tuned():
    before = house_model().components.house_style.familiarity.weight
    after = house_model(**{"tuning.epochs": 1, "tuning.parts": ["house_style"]})
    assert not torch.equal(after.components.house_style.familiarity.weight, before)


def test_the_commands_take_it_from_a_file(ebmt, fresh_registry):
    assert "rarest: 1" in ebmt("train", "plugins=house_plugin.py", "--cfg", "job").out
    ebmt(*TRAIN, "plugins=house_plugin.py", "checkpoint=m")
    fresh_registry()
    with pytest.raises(SystemExit, match="'house_style' is neither registered nor installed"):
        ebmt("translate", "checkpoint=m", stdin=SOURCE)
    page = ebmt(
        "translate", "checkpoint=m", "plugins=[house_plugin.py]", "format=html", stdin=SOURCE
    )
    assert all(text in page.out for text in (TARGET, "familiar_words", "cocoa&quot;: 1"))


def test_an_installed_one_needs_no_plugins_key(ebmt, fresh_registry):
    Path("site/house-1.dist-info").mkdir(parents=True)
    Path("site/house-1.dist-info/METADATA").write_text("Name: house\nVersion: 1\n")
    entries = "[ebmt_torch.components]\nhouse_style = house_plugin:HouseStyle\nbad = house_gone:X\n"
    Path("site/house-1.dist-info/entry_points.txt").write_text(entries)
    shutil.move("house_plugin.py", "site")
    sys.path.append(str(Path("site").resolve()))
    assert "'bad' does not load" in ebmt(*TRAIN, "checkpoint=m").err
    fresh_registry()
    assert ebmt_torch.load("m").translate([SOURCE]) == [TARGET]


def test_it_is_swept_in_other_processes(ebmt):
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "cache_dir=cache"
    finish(
        start(
            *TRAIN,
            *launcher,
            "-m",
            "plugins=house_plugin.py",
            "model.house_style.rarest=1,9",
            "checkpoint=s",
        )
    )
    import_plugin("house_plugin.py")
    assert [ebmt_torch.load(f"s/{n}").components.house_style.config.rarest for n in "01"] == [1, 9]
    stages = Counter(computed("s/0") + computed("s/1"))
    assert (stages["rules"], stages["house_style"]) == (1, 2)


def test_the_cache_sees_edits_to_its_code_its_helpers_and_its_files(ebmt):
    def redone_after(name, line):
        with Path(name).open("a", encoding="utf-8") as stream:
            stream.write(line)
        for module in [x for x in sys.modules if x.startswith("ebmt_plugin_")]:
            del sys.modules[module]
        ebmt(*TRAIN, "plugins=house_plugin.py", "checkpoint=m")
        return computed("m")

    assert "rules" in redone_after("house_helper.py", "")
    assert redone_after("unrelated.py", "x = 1\n") == []
    assert redone_after("house_plugin.py", "import house_helper\n") == ["house_style", "tuning"]
    assert redone_after("house_helper.py", "x = 1\n") == ["house_style", "tuning"]
    assert redone_after("terms.tsv", "milk\t牛奶\n") == ["house_style", "tuning"]


def test_a_checkpoint_outlives_a_new_feature_but_not_a_lost_one():
    def edited(old, new):
        Path("house_plugin.py").write_text(PLUGIN.read_text().replace(old, new))
        import_plugin("house_plugin.py")
        return ebmt_torch.load("saved")

    model = house_model()
    ebmt_torch.save(model, "saved")
    weights = edited('{"terms": 50.0', '{"newer": 7.0, "terms": 50.0').weights.as_dict()
    assert weights == model.weights.as_dict() | {"newer": 0}
    with pytest.raises(ebmt_torch.EbmtError, match="weighs the feature 'terms'"):
        edited('{"terms": 50.0', '{"renamed": 50.0')
    with pytest.raises(ebmt_torch.EbmtError, match="does not fit its components' code"):
        edited("self.familiarity", "self.renamed")


def test_it_is_never_on_two_threads_at_once():
    seen = set()

    @ebmt_torch.register("watcher")
    class Watcher(ebmt_torch.Component):
        def score_candidates(self, batch, candidates):
            seen.add(threading.get_ident())
            return {}

    with threads(2):
        with_component("watcher", **{"model.batch_tokens": 4}).translate([SOURCE] * 4)
    assert seen == {threading.get_ident()}


@pytest.mark.parametrize(
    ("hook", "answer", "message"),
    [
        ("score_candidates", lambda _, found: {"other": [0] * len(found)}, "'other' has no weight"),
        ("score_candidates", lambda _, found: {"late": [0] * (len(found) + 1)}, "has the shape"),
        ("score_candidates", lambda _, found: {"late": found.sentence / 0}, "NaN or infinite"),
        ("score_words", lambda _, sentence, word: {"late": word}, "list it in `weights`"),
        ("score_candidates", lambda _, found: {"lm": found.sentence}, "in `candidate_weights`"),
        ("score_candidates", lambda _, found: [0] * len(found), "must be a dict"),
        ("options", lambda batch, options: None, "must return the options"),
        ("options", lambda batch, _: batch.phrases([(0, 0, 99, "茶")]), "no tokens 0:99"),
        ("options", lambda batch, _: batch.phrases([(0, 0, 1, "可可")]), "list it in `vocabulary"),
        ("explain", lambda batch, chosen: [], "a note for each sentence"),
    ],
)
def test_a_mistake_in_a_hook_is_named(hook, answer, message):
    members = {hook: staticmethod(answer), "candidate_weights": {"late": 1.0}}
    ebmt_torch.register("faulty")(type("Faulty", (ebmt_torch.Component,), members))
    with pytest.raises(ebmt_torch.EbmtError, match=message):
        with_component("faulty", **{"model.two_passes": True, "tuning.rounds": 0}).explain([SOURCE])


def test_mixed_precision_in_fit_sees_each_step_of_the_optimiser():
    outputs = []

    @ebmt_torch.register("mixed")
    class Mixed(ebmt_torch.Component):
        def fit(self, training):
            weight = torch.zeros(1, 1, requires_grad=True)
            optimizer = torch.optim.SGD([weight], 1)
            for _ in range(3):
                with torch.autocast("cpu", torch.bfloat16):
                    outputs.append(torch.ones(1, 1) @ weight)
                outputs[-1].backward()
                optimizer.step()
                optimizer.zero_grad()

    with_component("mixed", **{"tuning.rounds": 0})
    assert [x.item() for x in outputs] == [0, -1, -2]


def test_our_names_cannot_be_taken():
    with pytest.raises(ebmt_torch.EbmtError, match="choose another name"):
        ebmt_torch.register("joint")(type("Mine", (ebmt_torch.Component,), {}))


@pytest.mark.parametrize(
    ("name", "kind", "message"), [("ranking", int, "is taken"), ("odd", set[int], "cannot hold")]
)
def test_a_config_that_would_break_other_models_is_refused_at_once(name, kind, message):
    members = {"Config": make_dataclass("Config", [("size", kind, 1)])}
    with pytest.raises(ebmt_torch.EbmtError, match=message):
        ebmt_torch.register(name)(type("Mine", (ebmt_torch.Component,), members))


def test_settings_tables_and_notes_come_back_as_they_were_given():
    @ebmt_torch.register("mine")
    class Mine(ebmt_torch.Component):
        @dataclass
        class Config:
            size: int
            names: dict[str, str] = field(default_factory=dict)
            files: list[Path] = field(default_factory=list)

        def __init__(self, config, text):
            super().__init__(config, text)
            self.table = torch.nn.Buffer(torch.zeros(0))

        def fit(self, training):
            self.table = torch.tensor([len(x.read_text()) for x in self.config.files])
            if self.config.size > 1:
                self.late = torch.nn.Linear(1, 1)

        def explain(self, batch, chosen):
            return [{"table": self.table}] * len(batch)

    settings = {"model.mine.names": {"Node.js": "x"}, "model.mine.files": ["a.txt"]}
    with pytest.raises(ebmt_torch.EbmtError, match=r"model.mine.size= needs a value"):
        with_component("mine", **settings)
    with pytest.raises(ebmt_torch.EbmtError, match=r"write it as \[mine\]"):
        with_component("mine", **{"model.plus": "mine"})
    for text in ("a", "a", "abc"):  # computed, cached, and computed again
        Path("a.txt").write_text(text)
        model = with_component("mine", **settings, **{"model.mine.size": 1})
        assert (
            json.dumps(model.explain([SOURCE])[0]["notes"]["mine"])
            == f'[{{"table": [{len(text)}]}}]'
        )
    assert model.components.mine.config.names == {"Node.js": "x"}
    with pytest.raises(ebmt_torch.EbmtError, match="make it in `__init__`"):
        with_component("mine", **settings, **{"model.mine.size": 2})


def test_a_helper_counts_wherever_it_lies_and_by_the_code_that_runs():
    def digest(*forgotten):
        for name in [x for x in sys.modules if x.startswith(("ebmt_plugin_", *forgotten))]:
            del sys.modules[name]
        import_plugin("package/plugin.py")
        return code_digest(REGISTERED["house_style"])

    for path in map(Path, ("package/__init__.py", "package/house_near.py", "far/house_far.py")):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    sys.path.append(str(Path("far").resolve()))
    Path("package/plugin.py").write_text(PLUGIN.read_text() + "import house_near, house_far\n")
    digests = [digest()]
    for path in ("package/house_near.py", "far/house_far.py"):
        Path(path).write_text("x = 1\n")
        digests += digest(), digest("house_")  # while the old helper still runs, and after
    assert len(set(digests)) == 5
    assert digest("house_") == digests[-1]


def test_the_reranker_keeps_its_own_feature_of_the_same_name():
    lists = [[Translation("a b", 0.0)]]
    ((found,),) = Reranker(house_model())([SOURCE], lists)
    assert (found.features["characters"], found.features["model_characters"]) == (2, 3)


def test_a_yaml_file_may_start_from_a_translator_of_ours(ebmt):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/short.yaml").write_text("defaults:\n  - word\n  - _self_\nexamples: 2\n")
    ebmt("train", "data.train=train.tsv", "checkpoint=m", "model=short", "--config-dir", "mine")
    assert ebmt_torch.load("m").components.neighbours.config.examples == 2


def test_the_worked_example_adds_the_score_of_a_pretrained_model(ebmt):
    assert len(EXAMPLE.read_text().splitlines()) < 40
    for name, pairs in (("train.tsv", toy_pairs()), ("dev.tsv", DEV)):
        write_tsv(Path(name), [pair[::-1] for pair in pairs])
    options = f"plugins={EXAMPLE}", "checkpoint=m"
    assert "Tuning round 1" in ebmt(*TRAIN[:6], "model.plus=[pretrained_lm]", *options).err
    record = json.loads(
        ebmt("translate", *options, "format=jsonl", "nbest=4", stdin=UNSEEN[1][1]).out
    )
    assert record["text"] == UNSEEN[1][0]
    component = ebmt_torch.load("m", "cpu").components.pretrained_lm
    for option in record["nbest"]:
        ids = component.tokenizer("<|endoftext|>" + option["text"], return_tensors="pt").input_ids
        expected = -component.network(ids, labels=ids).loss.item() * (ids.shape[1] - 1)
        assert option["features"]["pretrained_lm"] == pytest.approx(expected, abs=0.01)
