from pathlib import Path

import pytest

from tests.japanese import UNSEEN, japanese_pairs, voice_labels
from tests.text.test_frames import CONLLU, KNP
from tests.toy import write_tsv

EXAMPLES = "リンゴは私に食べられた\n私はリンゴが食べられますか\n"


def labels(result):
    return [line.split("\t")[0] for line in result.out.splitlines()]


@pytest.mark.parametrize("rows", [voice_labels, japanese_pairs])
@pytest.mark.parametrize("parser", ["rules", "ginza"])
def test_the_papers_examples_and_input_without_one_root(ebmt, rows, parser):
    write_tsv(Path("voices"), rows())
    ebmt("train", "model=voice", f"model.parser={parser}", "data.train=voices", "checkpoint=v")
    split = "魚は猫に食べられた。パンは母に買われた。"
    result = ebmt("predict", "checkpoint=v", stdin=f"{EXAMPLES}\n{split}\n{'あ' * 5000}\n")
    of_last_sentence = "passive" if parser == "rules" else "other"  # GiNZA finds two roots
    assert labels(result) == ["passive", "potential", "other", of_last_sentence, "other"]


@pytest.mark.parametrize("lines", [CONLLU, KNP])
def test_predicting_from_parses(ebmt, lines):
    write_tsv(Path("voices"), voice_labels())
    ebmt("train", "model=voice", "data.train=voices", "checkpoint=v")
    assert labels(ebmt("predict", "checkpoint=v", stdin="\n".join(lines))) == ["passive"]


def test_an_unknown_label_is_refused_with_its_line(ebmt):
    write_tsv(Path("voices"), [*voice_labels()[:2], ("行く。", "active")])
    with pytest.raises(SystemExit, match="voices, line 3"):
        ebmt("train", "model=voice", "data.train=voices", "checkpoint=v")


def test_the_published_settings_translate(ebmt):
    write_tsv(Path("ja.tsv"), japanese_pairs())
    ebmt("train", "model=hiero_paper", "data.train=ja.tsv", "checkpoint=paper")
    assert ebmt("translate", "checkpoint=paper", stdin=UNSEEN[0][0]).out == f"{UNSEEN[0][1]}\n"
