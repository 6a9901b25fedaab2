import json
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ebmt_torch
from ebmt_torch.cli.arguments import hydra_arguments
from ebmt_torch.experiments.trackers import Curves
from ebmt_torch.io.settings import merged, nested
from ebmt_torch.paths import config_dir
from ebmt_torch.systems.registry import model_config, model_settings, preset_config
from tests.manual import command

FILES = "data.train=train.tsv", "data.dev=dev.tsv", "checkpoint=sweep"


def metrics():
    return [json.loads(path.read_text()) for path in Path("sweep").glob("*/metrics.json")]


def times_aligned():
    return sum("aligner" in run["computed_stages"] for run in metrics())


def test_a_run_is_repeatable_and_leaves_its_config_metrics_and_curves(ebmt):
    options = "train", *FILES[:2], "cache=false", "tuning.min_sentences=2", "tuning.rounds=1"
    options += "model.trees.parser=off", "model.joint.epochs=1"
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        ebmt(*options, f"checkpoint={name}", f"seed={seed}")
    a, b, c = (ebmt_torch.load(name).state_dict() for name in "abc")
    torch.testing.assert_close(a, b, rtol=0, atol=0)
    assert not torch.equal(
        a["components.joint.network.window"], c["components.joint.network.window"]
    )
    assert OmegaConf.load("a/config.yaml").seed == 1
    curve = json.loads(Path("a/metrics.json").read_text())["curves"]["tuning/dev_bleu"]
    events = EventAccumulator(str(next(Path("a/tensorboard").iterdir()))).Reload()
    assert [x.value for x in events.Scalars("tuning/dev_bleu")] == pytest.approx(curve)


def test_a_grid_gives_each_job_a_folder(ebmt):
    ebmt(*command("sweeps", "model.search.beam=5,15"), "model=hiero")
    assert [ebmt_torch.load(f"sweep/{job}").config.search.beam for job in (0, 1)] == [5, 15]


def test_a_users_own_sweep_config_is_found(ebmt):
    Path("mine/sweep").mkdir(parents=True)
    settings = {"hydra": {"mode": "MULTIRUN", "sweeper": {"params": {"model.lm.order": "2,3"}}}}
    Path("mine/sweep/orders.yaml").write_text("# @package _global_\n" + OmegaConf.to_yaml(settings))
    ebmt("train", "sweep=orders", "model=hiero", *FILES, "--config-dir", "mine")
    assert (len(metrics()), times_aligned()) == (2, 1)


def test_an_optuna_study_resumes_and_its_trials_align_once(ebmt):
    import optuna

    for _ in range(2):
        ebmt(*command("sweeps", "sweep=decoding"), "model=hiero", "hydra.sweeper.n_trials=3")
    assert len(optuna.load_study("decoding", "sqlite:///sweep/study.db").trials) == 6
    assert (len(metrics()), times_aligned()) == (6, 1)


def test_parallel_joblib_jobs_share_the_cache(ebmt):
    ebmt(*command("sweeps", "sweep=tables"), "model=hiero", "cache_dir=cache")
    assert (len(metrics()), times_aligned()) == (4, 1)


def test_submitit_jobs_share_the_cache(ebmt):
    local = "hydra.launcher.gpus_per_node=0", "seed=0,1"
    ebmt(*command("sweeps", "sweep=seeds"), "model=hiero", *local)
    assert (len(metrics()), times_aligned()) == (2, 1)


def test_an_experiment_trains_each_row_of_its_table(ebmt):
    ebmt(*command("sweeps", "experiment=collocation_table4"))
    configs = [model_settings(ebmt_torch.load(f"sweep/{job}").config) for job in range(5)]
    switches = "example_selection", "translation_selection", "collocate_correction", "ranking"
    assert [sum(x[name] for name in switches) for x in configs] == [0, 1, 2, 3, 4]


def test_labels_choose_among_the_rows_of_an_experiment(ebmt):
    experiment = *command("sweeps", "experiment=collocation_table4"), "tuning.rounds=0"
    first, *_, last = OmegaConf.load(config_dir() / "experiment/collocation_table4.yaml").rows
    with pytest.raises(SystemExit, match=f"label=misspelt is not valid; choose from {first}"):
        ebmt(*experiment, "label=misspelt")
    ebmt(*experiment, f"label={first},{last}")
    assert [x["label"] for x in ebmt_torch.report("sweep")] == [first, last]
    configs = [model_settings(ebmt_torch.load(f"sweep/{job}").config) for job in (0, 1)]
    assert [x["ranking"] for x in configs] == [False, True]


@pytest.mark.parametrize("start", ["--multirun", "experiment=ablation", "+sweep=seeds"])
@pytest.mark.parametrize(
    ("key", "typed", "values"),
    [
        ("data.train", "a.tsv,b.tsv", ["a.tsv", "b.tsv"]),
        ("data.delimiter", ",", [","]),
        ("model.network_prompt", "In {target}, please: {text}", ["In {target}, please: {text}"]),
    ],
)
def test_only_a_list_of_choices_is_swept(start, key, typed, values):
    (argument, *_), _ = hydra_arguments([f"{key}={typed}", start])
    override = OverridesParser.create().parse_override(argument)
    if override.is_sweep_override():
        assert [x.text for x in override.sweep_iterator()] == values
    else:
        assert [override.value()] == values


@pytest.mark.parametrize(
    "path", sorted((config_dir() / "experiment").iterdir()), ids=lambda x: x.stem
)
def test_the_rows_of_every_experiment_are_valid_and_differ(ebmt, path):
    with pytest.raises(SystemExit):
        ebmt("train", "--help")  # registers the schemas
    ((key, text),) = OmegaConf.load(path).hydra.sweeper.params.items()
    values = OverridesParser.create().parse_override(f"{key}={text}").sweep_iterator()
    with initialize_config_dir(str(config_dir()), version_base="1.3"):
        whole = compose("train", [f"experiment={path.stem}"])
    config = {x: OmegaConf.to_container(whole[x], resolve=True) for x in ("model", "data", "rows")}
    rows = []
    for value in values:
        if key == "model":
            rows.append(repr(preset_config(value, {})))
        else:
            own = merged(config, config["rows"][value] if key == "label" else nested({key: value}))
            rows.append(repr((model_config(own["model"]), own["data"])))
    assert len(set(rows)) == len(rows) > 1


def test_a_mistake_in_a_sweep_gets_one_line(ebmt):
    with pytest.raises(SystemExit, match="cannot read nowhere"):
        ebmt("train", "-m", "data.train=nowhere", "seed=0,1", "checkpoint=sweep")


def test_the_default_tracker_ignores_the_variables_of_other_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    with Curves(["tensorboard"], tmp_path, {"seed": 0}) as curves:
        for value in (2.0, 1.0, 0.5):
            curves.record("loss", value)
    assert not torch.distributed.is_initialized()
    events = EventAccumulator(str(next((tmp_path / "tensorboard").iterdir()))).Reload()
    assert [x.value for x in events.Scalars("loss")] == [2.0, 1.0, 0.5]


def test_a_slurm_job_that_runs_out_of_time_is_requeued(ebmt):
    launcher = OmegaConf.create(ebmt("train", "sweep=seeds", "--cfg", "hydra").out).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert (launcher.max_num_timeout, launcher.timeout_min) == (10, 120)
