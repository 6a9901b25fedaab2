"""What holds for every system that does not translate."""

import pytest
import torch

import ebmt_torch
from ebmt_torch.systems.registry import PREDICTORS
from tests.chinese import clause_columns
from tests.devices import Watcher
from tests.japanese import voice_labels
from tests.toy import config_of, toy_pairs, train

COLUMNS = [(line,) for line in clause_columns()]
CASES = {
    "aligner": (toy_pairs(), "I like tea\t我喜欢茶"),
    "collocations": (toy_pairs(), "I like tea."),
    "voice": (voice_labels(), "魚は母に食べられた。"),
    "clauses": (COLUMNS, "我们需要妈妈买的苹果。"),
    "tagger": (COLUMNS, "书\tNN"),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_it_follows_its_device_and_works_under_autocast(name, device, tmp_path):
    rows, line = CASES[name]
    with torch.device("meta"), Watcher():
        ebmt_torch.save(train(rows, config_of(name), rows, device), tmp_path)
        model = ebmt_torch.load(tmp_path, device)
        (expected,) = model.predict([line])
    with torch.autocast(device.type, torch.bfloat16):
        assert model.predict([line]) == [expected] != [line]
    with pytest.raises(ebmt_torch.EbmtError, match="not one string"):
        model.predict(line)
