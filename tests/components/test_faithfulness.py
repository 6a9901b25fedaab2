"""A translation follows its source, even where every weight says to copy the nearest example."""

import copy
import json
from itertools import product

import polib
import pytest
import torch

import ebmt_torch
from ebmt_torch import Component, register
from ebmt_torch.cli import main
from ebmt_torch.components.batch import Candidates
from ebmt_torch.components.faithfulness import component as faithfulness
from tests.interface import catalogue
from tests.toy import TRANSLATORS, config_of, train

# Neither language has a list of negations, or any other list of words, in this project.
PEOPLE = {"Aino": "Anna", "Eero": "Endre", "Liisa": "Lili"}
VERBS = {"ostaa": "vesz", "myy": "elad", "maalaa": "fest", "pesee": "mos"}
THINGS = {"autoa": "kocsit", "taloa": "házat", "venettä": "hajót"}
TIMES = {"": "", " tänään": " ma", " huomenna": " holnap"}
STORED = (
    "Aino ostaa vanhaa punaista autoa torilla tänään.",
    "Anna vesz régi piros kocsit piacon ma.",
)
EDITS = [
    ("Aino ostaa", "Aino ei ostaa", "Anna vesz", "Anna nem vesz"),
    ("ostaa", "myy", "vesz", "elad"),
    ("Aino", "Eero", "Anna", "Endre"),
    (" tänään", "", " ma", ""),
]


def pairs():
    rows = product(PEOPLE, [("", ""), (" ei", " nem")], VERBS, THINGS, TIMES)
    return [
        STORED,
        ("vanhaa punaista", "régi piros"),
        ("vanhaa", "régi"),
        ("torilla", "piacon"),
        *(
            (f"{a}{no} {b} {c}{d}.", f"{PEOPLE[a]}{nem} {VERBS[b]} {THINGS[c]}{TIMES[d]}.")
            for a, (no, nem), b, c, d in rows
        ),
    ]


@register("copycat")
class Copycat(Component):
    """Offers the stored translation for any long input, at a weight that beats all else."""

    weights = {"copied": 100.0}  # noqa: RUF012

    def options(self, batch, options):
        rows = [(n, 0, len(x), STORED[1]) for n, x in enumerate(batch.tokens) if len(x) > 6]
        return options + batch.phrases(rows, copied=1.0) if rows else options


def copying(name, **changes):
    return train(pairs(), config_of(name, plus=["copycat"], **changes), src="fi", tgt="hu")


@pytest.fixture(scope="module")
def model():
    return copying("hybrid", minus=["joint"])


@pytest.mark.parametrize("name", [x for x in TRANSLATORS if x != "tree"])
def test_an_edit_is_followed_whatever_the_weights(name):
    model = copying(name, minus=["joint"] * (name == "hybrid"))
    sources = [STORED[0].replace(old, new) for old, new, *_ in EDITS]
    found = [best for best, *_ in model.nbest(sources, 1)]
    assert [x.text for x in found] == [STORED[1].replace(old, new) for *_, old, new in EDITS]
    assert not any(x.doubts for x in found)
    del model.components["faithfulness"]
    assert model.translate(sources) != [x.text for x in found]


def test_a_list_holds_no_candidate_that_fails_while_one_passes(model):
    (options,) = model.nbest([STORED[0].replace("ostaa", "ei ostaa")], 10)
    assert all("nem" in x.text.lower() for x in options)


def test_names_that_change_places_do_so_in_the_translation(model):
    model = copy.deepcopy(model)
    model.add(
        ["Aino pesee Eero vanhaa punaista autoa torilla."],
        ["Anna mos Endre régi piros kocsit piacon."],
    )
    batch = model.engine.batch(
        model.engine.segment(["Eero pesee Aino vanhaa punaista autoa torilla."])[0]
    )
    texts = ["Anna mos Endre régi piros kocsit piacon.", "Endre mos Anna régi piros kocsit piacon."]
    language = model.foundation.target_language
    ids = language.encode(list(map(language.tokenize, texts)))
    candidates = Candidates(torch.zeros(2).long(), ids, lambda: texts)
    assert model.engine.faults(batch, candidates).any(1).tolist() == [True, False]


@pytest.fixture
def stubborn(tmp_path, monkeypatch):
    """A checkpoint whose only candidate fails the check, even in the second search."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(faithfulness.Faithfulness, "constrain", lambda _, __, options: options)
    ebmt_torch.save(copying("hiero", candidates=1), "model")

    def run(name, text, *more):
        (tmp_path / name).write_text(text, "utf-8")
        main(["translate", "checkpoint=model", f"input={name}", "output=out", *more])
        return (tmp_path / "out").read_text("utf-8")

    return run


def test_a_doubt_that_remains_is_shown_in_every_format(stubborn, capsys):
    line, doubt = STORED[0].replace("ostaa", "ei ostaa"), faithfulness.LOST
    stubborn("in.txt", f"{line}\nEero myy taloa.\n")
    assert "1 translations may not say what the source says" in capsys.readouterr().err
    records = stubborn("in.txt", f"{line}\nEero myy taloa.\n", "format=jsonl").splitlines()
    assert [json.loads(x)["doubts"] for x in records] == [[doubt], []]
    assert f"<mark>This translation {doubt}" in stubborn("in.txt", line, "format=html")
    (entry,) = polib.pofile(stubborn("in.po", catalogue("hu", polib.POEntry(msgid=line))))
    assert (entry.msgstr, entry.fuzzy, doubt in entry.tcomment) == (STORED[1], True, True)
    units = {
        "1.2": f'<file source-language="fi" target-language="hu"><body><trans-unit id="1">'
        f"<source>{line}</source></trans-unit></body></file>",
        "2.0": f'<file id="f"><unit id="1"><segment><source>{line}</source></segment></unit>'
        "</file>",
    }
    for (version, unit), after in zip(
        units.items(), ("</trans-unit>", "</notes><segm"), strict=True
    ):
        root = f'<xliff xmlns="urn:oasis:names:tc:xliff:document:{version}" version="{version}"'
        languages = ' srcLang="fi" trgLang="hu"' * (version == "2.0")
        assert f"{doubt}</note>{after}" in stubborn("in.xlf", f"{root}{languages}>{unit}</xliff>")


@pytest.mark.parametrize(
    ("source", "target", "word"),
    [
        ("Liisa pesee autoa torilla.", "Lili mos járművet piacon.", "járművet"),  # a new word
        ("Liisa pesee autoa.", "Lili mos régi.", "régi"),  # a correction, with a known one
    ],
)
def test_a_term_that_an_added_pair_changes_wins_in_new_sentences(
    model, source, target, word, tmp_path
):
    model, line = copy.deepcopy(model), "Eero myy autoa torilla."
    assert model.translate([line]) == ["Endre elad kocsit piacon."]
    model.add([source], [target])
    ebmt_torch.save(model, tmp_path)
    model = ebmt_torch.load(tmp_path)
    assert model.translate([line]) == [f"Endre elad {word} piacon."]
    model.add(["Aino maalaa autoa torilla."], ["Anna fest kocsit piacon."])
    assert model.translate([line]) == ["Endre elad kocsit piacon."]


def test_a_free_translation_in_common_words_changes_no_term(model):
    model = copy.deepcopy(model)
    model.add(["Liisa pesee autoa torilla."], ["Lili mos hajót piacon."])
    assert model.translate(["Eero myy autoa torilla."]) == ["Endre elad kocsit piacon."]


def test_a_rare_word_is_not_dispensable_because_its_few_uses_have_no_link():
    rare = [(f"{x} salaa.", f"{y}.") for x, y in [*PEOPLE.items()][:2]] + [("salaa", "titokban")]
    model = train(pairs() + rare, config_of("hiero", plus=["copycat"]), src="fi", tgt="hu")
    assert "titokban" in model.translate([STORED[0].replace("ostaa", "ostaa salaa")])[0]
