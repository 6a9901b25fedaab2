"""The measures and their significance test, against sacreBLEU."""

import json
import random
from pathlib import Path

import pytest
import sacrebleu
import torch
from sacrebleu.significance import PairedTest

import ebmt_torch
from ebmt_torch.cli import main
from ebmt_torch.evaluation.measures import OWN_MEASURES, MeasureConfig, measure_for
from ebmt_torch.evaluation.significance import paired_p_value
from tests.toy import UNSEEN, toy_pairs

PEERS = {
    "bleu": sacrebleu.BLEU,
    "chrf": sacrebleu.CHRF,
    "chrf++": lambda **x: sacrebleu.CHRF(word_order=2, **x),
}


def texts(errors, seed):
    """Sixty sentences, with this share of their words replaced."""
    words, noise = random.Random(0), random.Random(seed)
    rows = [words.choices(["The", "cat", "sat", "on", "a", "mat", "Dog"], k=12) for _ in range(60)]
    return [" ".join("dog" if noise.random() < errors else x for x in row) for row in rows]


REFERENCES = texts(0, 0)


def statistics(measure, lines):
    return measure.statistics(lines, lines, list(zip(REFERENCES)))


@pytest.mark.parametrize("lowercase", [False, True])
@pytest.mark.parametrize("name", PEERS)
def test_scores_and_p_values_are_sacrebleus(name, lowercase):
    measure = measure_for(MeasureConfig(name, lowercase), "en")
    systems = [("old", texts(0.3, 1)), ("new", texts(0.28, 2))]
    peer = PEERS[name](lowercase=lowercase)
    _, results = PairedTest(systems, {"x": peer}, [REFERENCES], "bs", n_samples=1000)()
    wanted = list(results.values())[1][1]
    old, new = (statistics(measure, lines) for _, lines in systems)
    assert measure.score(new.sum(0)) == pytest.approx(wanted.score)
    assert float(measure.smooth_score(new.sum(0))) == pytest.approx(wanted.score, abs=0.01)
    assert paired_p_value(measure, new[None], old[None]) == pytest.approx(wanted.p_value, abs=3e-3)


@pytest.mark.parametrize("name", PEERS)
def test_the_gradient_of_a_score(name):
    measure = measure_for(MeasureConfig(name), "en")
    totals = statistics(measure, texts(0.3, 1)).sum(0)
    totals[0] -= 5  # BLEU's brevity penalty has a corner at equal lengths
    assert torch.autograd.gradcheck(measure.log_score, totals.requires_grad_())


def test_a_gain_that_rests_on_one_lucky_seed_is_not_significant():
    measure = measure_for(MeasureConfig(), "en")

    def runs(*errors):
        return torch.stack([statistics(measure, texts(x, n)) for n, x in enumerate(errors)])

    baseline = runs(0.3, 0.3, 0.3)
    assert paired_p_value(measure, runs(0.2, 0.2, 0.2), baseline) < 0.01
    assert paired_p_value(measure, runs(0.05, 0.3, 0.3), baseline) > 0.05
    assert paired_p_value(measure, baseline, baseline) == 1


@pytest.mark.parametrize("name", ["chrf", "no_final_stop"])
def test_tuning_follows_the_measure(monkeypatch, name):
    def no_final_stop(sources, texts, references):
        return [1 + 9 * (text[-1] != "。") for text in texts]

    monkeypatch.setitem(OWN_MEASURES, "no_final_stop", no_final_stop)
    settings = {"measure.name": name, "tuning.min_sentences": 2, "tuning.regularization": 1e-4}
    model = ebmt_torch.train(toy_pairs(), "hiero", UNSEEN, settings=settings)
    found = model.translate([source for source, _ in UNSEEN])
    assert (found == [target for _, target in UNSEEN]) == (name == "chrf")


def test_a_file_is_scored_without_a_checkpoint_and_case_counts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = [x.lower() for x in REFERENCES]
    Path("test.tsv").write_text("".join(f"句{n}\t{x}\n" for n, x in enumerate(REFERENCES)), "utf-8")
    Path("out.txt").write_text("\n".join(lines))
    for keys, lowercase in (([], False), (["measure.lowercase=true"], True)):
        main(["evaluate", "data.test=test.tsv", "hypotheses=out.txt", "format=json", *keys])
        wanted = sacrebleu.corpus_bleu(lines, [REFERENCES], lowercase=lowercase).score
        assert json.loads(capsys.readouterr().out)["BLEU"] == pytest.approx(wanted)
