from pathlib import Path

import datasets
import pytest
import torch

import ebmt_torch
from ebmt_torch.cli.app import main
from tests.japanese import voice_labels
from tests.toy import UNSEEN, toy_pairs, write_tsv

PAIRS = toy_pairs()
SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))
NESTED = [{"id": n, "translation": {"zh": y, "en": x}} for n, (x, y) in enumerate(PAIRS)]
FORMS = {
    "pairs": lambda _: PAIRS,
    "generator": lambda _: (list(pair) for pair in PAIRS),
    "dict rows": lambda _: [{"target": y, "source": x} for x, y in PAIRS],
    "translation rows": lambda _: NESTED,
    "columns": lambda _: {"zh": [y for _, y in PAIRS], "en": [x for x, _ in PAIRS]},
    "Dataset": lambda _: datasets.Dataset.from_list(NESTED),
    "pandas": lambda _: datasets.Dataset.from_list(NESTED).to_pandas(),
    "path": lambda folder: Path(write_tsv(folder / "a", PAIRS)),
    "paths": lambda folder: [
        write_tsv(folder / "a", PAIRS[:99]),
        write_tsv(folder / "b", PAIRS[99:]),
    ],
    "two sides": lambda folder: tuple(
        write_tsv(folder / name, zip(side))
        for name, side in zip("ab", zip(*PAIRS, strict=True), strict=True)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_data_gives_the_same_model(form, word_model, tmp_path):
    model = ebmt_torch.train(FORMS[form](tmp_path), "word", src="en", tgt="zh", device="cpu")
    torch.testing.assert_close(model.state_dict(), word_model.state_dict())


def test_the_settings_are_those_of_the_command(tmp_path, capsys):
    settings = {"model.joint.epochs": 1, "tuning.rounds": 1, "tuning.min_sentences": 2, "seed": 3}
    files = (
        f"data.train={write_tsv(tmp_path / 'a', PAIRS)}",
        f"data.dev={write_tsv(tmp_path / 'b', UNSEEN)}",
    )
    main(["train", *files, f"checkpoint={tmp_path}", *(f"{k}={v}" for k, v in settings.items())])
    before, dev = torch.get_rng_state(), [(x, [y]) for x, y in UNSEEN]
    model = ebmt_torch.train(PAIRS, dev=dev, settings=settings | {"cache": False})
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(model.state_dict(), ebmt_torch.load(tmp_path).state_dict())


def test_the_models_that_predict_alone():
    assert ebmt_torch.train(PAIRS, "aligner").predict(["I like tea\t我喜欢茶"]) == ["0-0 1-1 2-2"]
    (line,) = ebmt_torch.train(voice_labels(), "voice").predict(["魚は母に食べられた。"])
    assert line.startswith("passive")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "the train set is empty"),
        (7, {}, "must be pairs of strings"),
        ([*PAIRS, ("a", 1)], {}, f"row {len(PAIRS) + 1}"),
        (["I like tea."], {}, "cannot read I like tea."),
        ((SOURCES, TARGETS), {}, r"pass zip\(sources, targets\)"),
        (("I like tea.", "我喜欢茶。"), {}, "must be pairs of strings"),
        ({"a": "b"}, {}, "columns of equal length"),
        (datasets.DatasetDict(train=datasets.Dataset.from_list(NESTED)), {}, "pass one of them"),
        (NESTED, {"src": "en", "tgt": "fr"}, "no column in fr"),
        (PAIRS, {"model": "nope"}, "choose from aligner"),
        (PAIRS, {"model": "tagger"}, "a column file"),
        (PAIRS, {"settings": {"model.beam": 3}}, "'model.beam' is not an option"),
        (PAIRS, {"settings": {"model.search": 3}}, "model.search"),
        (PAIRS, {"settings": {"tuning.round": 3}}, "'tuning.round' is not an option"),
        (PAIRS, {"settings": {"model.search.beam": "wide"}}, "model.search.beam is not valid"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ebmt_torch.EbmtError, match=message):
        ebmt_torch.train(data, **options)
