import torch

from ebmt_torch.cli import main
from ebmt_torch.stages.cache import Stages
from ebmt_torch.stages.store import entries
from tests.toy import UNSEEN, config_of, toy_pairs, train


def run(folder, pairs=None, **options):
    stages = Stages(folder)
    model = train(pairs or toy_pairs(), config_of("word", options), UNSEEN, stages=stages, rounds=1)
    return model, stages.computed


def test_a_change_redoes_only_the_stages_it_touches(tmp_path):
    first, everything = run(tmp_path)
    again, computed = run(tmp_path)
    assert computed == []
    torch.testing.assert_close(again.state_dict(), first.state_dict(), rtol=0, atol=0)
    assert run(tmp_path, search={"beam": 3})[1] == ["tuning"]
    assert run(tmp_path, lm={"order": 2})[1] == ["word lm", "tuning"]
    assert run(tmp_path, toy_pairs()[1:])[1] == everything


def test_a_missing_or_damaged_entry_is_redone(tmp_path):
    run(tmp_path)
    for path in tmp_path.glob("rules-*.safetensors"):
        path.write_bytes(path.read_bytes()[:-1])
    for path in tmp_path.glob("tuning-*"):
        path.unlink()
    assert run(tmp_path)[1] == ["rules", "tuning"]


def test_the_cache_drops_what_was_used_longest_ago_but_nothing_of_this_run(tmp_path):
    run(tmp_path)
    size = sum(entry.size for entry in entries(tmp_path))
    for order, limit in ((2, size), (3, 0)):
        stages = Stages(tmp_path, limit)
        train(toy_pairs(), config_of("word", {"lm.order": order}), stages=stages)
        assert stages.computed == ["word lm"]
    kept = [entry.stage for entry in entries(tmp_path) if entry.size]
    assert (kept.count("word lm"), kept.count("tuning"), kept.count("rules")) == (1, 0, 1)


def test_the_command_lists_and_clears_only_stages(tmp_path, capsys):
    run(tmp_path / "stages")
    (tmp_path / "stages" / "notes.txt").write_text("mine")
    for options, is_listed in (([], True), (["cache_limit=1"], True), (["clear=true"], False)):
        main(["cache", f"cache_dir={tmp_path}", *options])
        assert ("word lm" in capsys.readouterr().out) == is_listed
    assert [x.name for x in (tmp_path / "stages").iterdir() if x.stat().st_size] == ["notes.txt"]
