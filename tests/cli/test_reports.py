"""From runs to a table."""

import csv
import io
import json
import shutil
from pathlib import Path
from statistics import fmean, stdev

import pytest
import sacrebleu

import ebmt_torch
from ebmt_torch.cli import main
from tests.manual import blocks, command
from tests.toy import PEOPLE, THINGS, VERBS, toy_pairs, write_tsv

FILES = "data.train=train.tsv", "data.dev=dev.tsv", "data.test=test.tsv"
QUICK = "model=hiero", "tuning.rounds=0"
# No training pair has two things. A small share of the corpus lacks some of their words.
TEST = [
    (f"{person} {verb} {thing}, tea.", f"{PEOPLE[person]}{VERBS[verb]}{THINGS[thing]}和茶。", topic)
    for person, topic in zip(PEOPLE, ["near", "near", "far", "far"], strict=True)
    for verb, thing in zip(VERBS, list(THINGS)[1:], strict=True)
]
REFERENCES = [[row[1] for row in TEST]]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Two shares of the corpus, with two seeds each, which change nothing in this model."""
    folder = tmp_path_factory.mktemp("runs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_tsv(Path("train.tsv"), toy_pairs())
        write_tsv(Path("dev.tsv"), [row[:2] for row in TEST[:3]])
        write_tsv(Path("test.tsv"), [("source", "target", "topic"), *TEST])
        swept = "data.share=0.03,1.0", "seed=0,1", "data.columns=[1,2]", "cache_dir=cache"
        main(["train", "-m", *FILES, *QUICK, *swept, "checkpoint=sweep"])
    return folder


@pytest.fixture
def sweep(ebmt, trained):
    shutil.copytree(trained, ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("cache"))
    return Path("sweep")


def outputs(run):
    return Path(run, "test.output.txt").read_text("utf-8").splitlines()


def record(run):
    return json.loads(Path(run, "metrics.json").read_text())


def bleu(lines, references=REFERENCES):
    return sacrebleu.corpus_bleu(lines, references, tokenize="zh").score


def test_a_run_scores_itself_and_states_what_a_paper_needs(sweep):
    facts = record(sweep / "2")
    assert facts["test"]["score"] == pytest.approx(bleu(outputs(sweep / "2")))
    assert "case:mixed|eff:no|tok:zh" in facts["test"]["signature"]
    assert (facts["data"]["test"]["pairs"], facts["data"]["test"]["in_train"]) == (len(TEST), 0)
    assert facts["files"].keys() == {"data.train", "data.dev", "data.test"}
    assert facts["libraries"]["sacrebleu"] == sacrebleu.__version__
    assert all(facts[key] for key in ("version", "device", "threads", "peak_memory_gb"))


def test_a_row_has_what_varies_and_the_mean_over_seeds(sweep):
    for tensors in sweep.glob("*/*.safetensors"):
        tensors.unlink()  # a report loads no model
    small, whole = ebmt_torch.report(sweep)
    assert [key for key in small if "." in key] == ["data.share"]
    assert (small["data.share"], small["runs"], small["p"]) == (0.03, 1, None)
    assert small["status"] == "2 runs count as 1, as their outputs are the same"
    assert "spread" not in small
    assert whole["low"] < whole["BLEU"] < whole["high"]
    assert whole["BLEU"] == pytest.approx(bleu(outputs(sweep / "2")))
    assert whole["difference"] == pytest.approx(whole["BLEU"] - small["BLEU"])
    assert whole["p"] < 0.05
    assert ebmt_torch.report(sweep, baseline=2)[0]["difference"] == -whole["difference"]


def test_the_spread_is_the_deviation_of_the_seeds_in_the_reports_own_measure(sweep):
    shutil.copy(sweep / "0/test.jsonl", sweep / "3")
    scores = [sacrebleu.corpus_chrf(outputs(sweep / x), REFERENCES).score for x in "20"]
    row = ebmt_torch.report(sweep, measure="chrf")[1]
    assert (row["chrF"], row["spread"]) == pytest.approx((fmean(scores), stdev(scores)))
    assert row["status"] == f"{sweep / '3/test.jsonl'} has been edited"


def test_a_file_and_the_nearest_example_are_rows(sweep):
    write_tsv(Path("theirs.txt"), zip(REFERENCES[0]))
    *_, nearest, theirs = ebmt_torch.report(sweep, baselines=["nearest", "theirs.txt"])
    assert (theirs["label"], theirs["BLEU"]) == ("theirs.txt", pytest.approx(100))
    assert 0 < nearest["BLEU"] < 100
    Path("short.txt").write_text("a\n")
    with pytest.raises(ebmt_torch.EbmtError, match="has 1 lines, but the test set has 16"):
        ebmt_torch.report(sweep, baselines=["short.txt"])


def test_slices(sweep):
    rows = ebmt_torch.report(sweep / "2", by="topic")
    assert [(x["topic"], x["sentences"]) for x in rows] == [("all", 16), ("far", 8), ("near", 8)]
    assert rows[2]["BLEU"] == pytest.approx(bleu(outputs(sweep / "2")[:8], [REFERENCES[0][:8]]))
    for fact in ("match", "length"):
        assert sum(x["sentences"] for x in ebmt_torch.report(sweep / "2", by=fact)[1:]) == 16
    with pytest.raises(ebmt_torch.EbmtError, match="no run has a test set with the fact 'voice'"):
        ebmt_torch.report(sweep, by="voice")


@pytest.mark.parametrize(
    ("name", "markdown", "latex", "cell"),
    [
        ("=a_b|%&", r"=a_b\|%\&", r"=a\_b\textbar{}\%\&", "'=a_b|%&"),
        ("_a_ ~~b~~", r"\_a\_ \~\~b\~\~", r"\_a\_ \textasciitilde{}", "_a_ ~~b~~"),
        ("$a$--b", r"\$a\$--b", r"\$a\$-{}-b", "$a$--b"),
        ("\t=1+1", "=1+1", "=1+1", "'\t=1+1"),
    ],
)
def test_every_format_keeps_a_users_text_as_text(ebmt, sweep, name, markdown, latex, cell):
    write_tsv(Path(name), zip(REFERENCES[0]))

    def printed(style):
        return ebmt("report", "checkpoint=sweep", f"baselines={name}", f"format={style}").out

    assert markdown in printed("markdown")
    assert latex in printed("latex")
    assert list(csv.DictReader(io.StringIO(printed("csv"))))[2]["label"] == cell
    assert json.loads(printed("json")) == ebmt_torch.report(sweep, baselines=[name])


def test_the_name_of_the_output_decides_its_format(ebmt, sweep):
    for name, start in (("a.tex", "\\begin"), ("a.csv", "data.share,"), ("a.html", "<!DOC")):
        ebmt("report", "checkpoint=sweep", f"output={name}")
        assert Path(name).read_text("utf-8").startswith(start)
    assert Path("a.html").read_text("utf-8").count("<polyline") == 1  # over data.share
    with pytest.raises(SystemExit, match="names a file of xlsx"):
        ebmt("report", "checkpoint=sweep", "output=a.xlsx")


def test_many_comparisons_are_corrected_for(sweep):
    write_tsv(Path("theirs.txt"), zip(REFERENCES[0]))
    rows = ebmt_torch.report(sweep, baselines=["nearest", "theirs.txt"])[1:]
    least = min(rows, key=lambda row: row["uncorrected p"])
    assert least["p"] == pytest.approx(3 * least["uncorrected p"])
    assert all(row["p"] >= row["uncorrected p"] for row in rows)


@pytest.mark.parametrize("axis", ["data.share", "seconds"])
def test_a_plot(ebmt, sweep, axis):
    ebmt("report", "checkpoint=sweep", "plot=curve.svg", f"x={axis}")
    assert f"<!-- {axis} -->" in Path("curve.svg").read_text()


def test_failed_and_unfinished_jobs_are_shown(ebmt, capsys):
    with pytest.raises(SystemExit, match="cannot read nowhere"):
        ebmt("train", "-m", *QUICK, *FILES[1:], "data.train=train.tsv,nowhere", "checkpoint=sweep")
    assert "1 failed: cannot read nowhere" in capsys.readouterr().out
    path = Path("sweep/1/unfinished.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"error": None}))
    assert [x["status"] for x in ebmt_torch.report("sweep")] == ["", "1 unfinished"]


def test_a_sweep_skips_finished_jobs_until_their_data_change(ebmt):
    before = set(Path().iterdir())
    arguments = "train", "-m", *QUICK, *FILES, "checkpoint=sweep"
    assert "| BLEU" in " ".join(ebmt(*arguments, "seed=1").out.split())
    assert ebmt(*arguments, "seed=0,1").err.count("is skipped") == 1
    assert set(Path().iterdir()) - before == {Path("sweep")}
    write_tsv(Path("train.tsv"), toy_pairs()[1:])
    assert "is skipped" not in ebmt(*arguments, "seed=0,1").err
    assert len(ebmt_torch.report("sweep")) == 1


def test_a_run_is_repeated_from_another_directory(ebmt, trained):
    run = trained / "sweep/0"
    assert "differs" not in ebmt("train", f"rerun={run}", "checkpoint=again").err
    assert outputs("again") == outputs(run)
    changes = "model.search.beam=3", "data.test=test.tsv", "checkpoint=other"
    assert "data.test differs from" in ebmt("train", f"rerun={run}", *changes).err
    config = record("other")["config"]
    assert (config["model"]["search"]["beam"], config["data"]["share"]) == (3, 0.03)


def test_a_runs_config_can_be_given_back_to_hydra(ebmt):
    ebmt("train", *QUICK, *FILES, "checkpoint=first")
    ebmt("train", f"--config-path={Path('first').resolve()}", "-cn", "config", "checkpoint=second")
    assert record("second")["config"] == record("first")["config"] | {"checkpoint": "second"}


def test_folds_test_each_source_once_and_never_train_on_it(ebmt):
    ebmt("train", *QUICK, *FILES[:2], "data.folds=3", "checkpoint=folds")
    tests = [record(f"folds/fold-{x}")["data"]["test"] for x in range(3)]
    assert [x["in_train"] for x in tests] == [0, 0, 0]
    (row,) = ebmt_torch.report("folds")
    assert (row["sentences"], row["runs"]) == (len(toy_pairs()), 1)


def test_a_model_that_predicts_alone_has_its_own_measure(ebmt):
    sentence = "我 PRP O\n看 VV O\n妈妈 NN B\n写 VV I\n的 DEC I\n书 NN I\n\n"
    Path("clauses.txt").write_text(sentence * 5, "utf-8")
    files = (f"data.{part}=clauses.txt" for part in ("train", "dev", "test"))
    assert "76.8" in ebmt("train", "experiment=clause_table6", *files, "checkpoint=sweep").out
    rows = ebmt_torch.report("sweep")
    assert [(x["label"], x["paper"], x["span F"]) for x in rows] == [
        ("mixed", 72.0, 100),
        ("repaired", 76.8, 100),
    ]


def test_the_manuals_way_from_a_corpus_to_latex(ebmt):
    ebmt(*command("sweeps", "seed=0,1,2"), "tuning.rounds=0", "model.minus=[joint,trees]")
    lines = ebmt(*command("sweeps", "format=latex")).out.splitlines()
    assert [x.split()[0] for x in lines if "count as 1" in x] == ["hiero", "word", "hybrid"]
    names = {}
    exec(blocks("reports", "python")[0], names)
    assert len(names["table"]) == 3
