import torch

from ebmt_torch.stages.cache import Stages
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
