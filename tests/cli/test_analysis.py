"""The figures that show why one system wins, for files with no checkpoint."""

import csv
import io
import json
from pathlib import Path

import pytest
import sacrebleu
from lxml import html

import ebmt_torch
from tests.manual import command
from tests.toy import write_tsv

SOURCES = ["Er trinkt starken Tee.", "Der Mann, der kam, wurde heute von uns allen gesehen.", "Zug"]
REFERENCES = ["He drinks strong tea.", "The man who came was seen.", "It can go"]
OUTPUTS = {
    "good.txt": ["He drinks strong tea.", "The man who came was seen.", "It can can go"],
    "bad.txt": ["He drinks starken tea.", "The man came saw.", "Zug"],
}
TRAINING = [("Er trinkt Tee.", "He drinks tea.")] + [("starker Tee", "strong tea")] * 5
KEYS = "hypotheses=[good.txt,bad.txt]", "data.test=test.tsv", "data.train=train.tsv"


@pytest.fixture
def section(ebmt):
    write_tsv(Path("test.tsv"), zip(SOURCES, REFERENCES, strict=True))
    write_tsv(Path("train.tsv"), TRAINING)
    for name, lines in OUTPUTS.items():
        write_tsv(Path(name), zip(lines))
    data = {"test": "test.tsv", "train": "train.tsv", "src": "de", "tgt": "en"}
    return lambda name: ebmt_torch.report(hypotheses=list(OUTPUTS), data=data, section=name)


@pytest.mark.parametrize(
    ("name", "slices"),
    [
        ("length", {"1-9": [0, 2], "10-19": [1]}),
        ("match", {"70-84%": [0], "0-29%": [1, 2]}),
        ("clause", {"yes": [1], "no": [0, 2]}),
    ],
)
def test_the_score_of_a_slice_is_sacrebleus_on_its_sentences(section, name, slices):
    rows = [row for row in section(name) if row[name] != "all"]
    assert [row[name] for row in rows[::2]] == list(slices)
    for row in rows:
        lines, wanted = (
            [x[n] for n in slices[row[name]]] for x in (OUTPUTS[row["label"]], REFERENCES)
        )
        assert row["BLEU"] == pytest.approx(sacrebleu.corpus_bleu(lines, [wanted]).score)
        assert row["p"] is None  # so few sentences can show nothing


def test_words_by_their_frequency(section):
    rows = {(x["frequency"], x["system"]): x for x in section("frequency")}
    tea_and_strong = rows["5-9", "bad.txt"]
    assert [tea_and_strong[x] for x in ("in references", "precision", "recall")] == [2, 100, 50]
    assert rows["0", "good.txt"]["precision"] == pytest.approx(100 * 9 / 10)


def test_the_papers_subjects(section):
    kept = {x["system"]: x["kept %"] for x in section("collocations") if x["collocations"] == "all"}
    assert kept["bad.txt"] < kept["good.txt"] == 100
    marked = [(x["voice"], x["in references"], x["recall"]) for x in section("voice")]
    assert marked == [(x, 1, recall) for x in ("passive", "potential") for recall in (100, 0)]


def test_ngrams_and_faults(section):
    ngrams = section("ngrams")
    assert {(x["system"], x["theirs"]) for x in ngrams} == {("good.txt", 0)}
    assert "drinks strong tea" in [x["n-gram"] for x in ngrams]
    faults = {(x["fault"], x["system"]): x["commonest"] for x in section("faults") if x["words"]}
    assert faults == {
        ("copied", "bad.txt"): "starken, zug",
        ("dropped", "bad.txt"): "strong, who, was, seen, it, can, go",
        ("said twice", "good.txt"): "can",
    }


def test_every_format_has_the_same_figures(ebmt, section):
    keys = "report", *KEYS, "data.src=de", "data.tgt=en"
    assert json.loads(ebmt(*keys, "section=all", "format=json").out) == section("all")
    rows = csv.DictReader(io.StringIO(ebmt(*keys, "section=sentences", "format=csv").out))
    assert [x["output"] for x in rows] == [x["output"] for x in section("sentences")]
    page = html.fromstring(ebmt(*keys, "format=html").out)
    assert f"{section('scores')[1]['BLEU']:.2f}" in page.get_element_by_id("scores").text_content()
    marks = {tag: [x.text for x in page.xpath(f"//article//{tag}")] for tag in ("ins", "del")}
    assert sorted(marks["del"]) == ["Zug", "saw", "starken"]
    assert "strong" in marks["ins"]


def test_a_users_text_stays_text_on_the_page(ebmt):
    texts = ["</p><script>alert(1)</script> İstanbul & co", "مرحبا <b>بالعالم</b>", '"><img src=x>']
    write_tsv(Path("test.tsv"), [(f"sentence <i>{n}", text) for n, text in enumerate(texts)])
    write_tsv(Path("<u>a.txt"), zip(texts))
    write_tsv(Path("b.txt"), [[f"{text} <svg onload=x>"] for text in texts])
    keys = "hypotheses=[<u>a.txt,b.txt]", "data.test=test.tsv", "data.quoted=false"
    page = html.fromstring(ebmt("report", *keys, "format=html").out)
    assert not page.xpath("//i | //u | //img | //article//b | //*[@onload or @src]")
    assert len(page.xpath("//script")) == 1
    shown = [x.text_content() for x in page.xpath("//div[@class='outputs']/div[1]/p")]
    assert sorted(shown) == sorted(texts)
    assert "needs the training corpus" in page.get_element_by_id("match").text_content()


def test_the_manuals_page(ebmt, section):
    Path("good.txt").rename("ours.txt")
    Path("bad.txt").rename("theirs.txt")
    ebmt(*command("reports", "output=report.html"))
    assert "theirs.txt" in Path("report.html").read_text("utf-8")
