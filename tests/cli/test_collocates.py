import csv
import json
import math
from pathlib import Path

import pytest
import torch
from sklearn.metrics import mutual_info_score

from ebmt_torch import CollocationModel, Ragged
from ebmt_torch.models.collocations.windows import WINDOW, association, meetings_of

FILLERS = [first + second for first in "bcdf" for second in ("ab", "eb", "ib")]
LINES = [f"Take {word} photos." for word in FILLERS] + [f"{x} green tea" for x in FILLERS[:6]]
LINES += [f"{word} {word}s" for word in FILLERS[6:]]


def listed(ebmt, *keys, lines=LINES):
    Path("text.txt").write_text("\n".join(lines), "utf-8")
    return json.loads(ebmt("collocates", "input=text.txt", "src=en", "format=json", *keys).out)


def test_a_text_gives_its_pairs_in_their_usual_order(ebmt):
    first, second = listed(ebmt, "top=2")
    facts = "first", "second", "together", "distance"
    assert [first[name] for name in facts] == ["take", "photos", 12, 2]
    assert [second[name] for name in facts] == ["green", "tea", 6, 1]
    assert first["logDice"] == 14
    assert first["sample"] in LINES[:12]
    assert second["sample"] in LINES[12:]


def test_the_forms_of_a_word_count_together_and_the_commonest_are_shown(ebmt):
    lines = LINES + [f"Taking {word} photo." for word in FILLERS[:5]]
    facts = "first", "second", "together"
    pooled = max(listed(ebmt, lines=lines), key=lambda row: row["together"])
    assert [pooled[name] for name in facts] == ["take", "photos", 17]
    assert pooled["sample"].startswith("Take ")
    apart = [[row[name] for name in facts] for row in listed(ebmt, "stems=false", lines=lines)]
    assert ["take", "photos", 12] in apart
    assert ["taking", "photo", 5] in apart


def test_a_sample_is_the_right_line_after_blank_and_long_ones(ebmt):
    long = " ".join(f"w{number}x" for number in range(300))
    rows = listed(ebmt, "top=2", lines=["", long, "", *LINES])
    assert all(row["second"] in row["sample"] for row in rows)
    assert len(rows) == 2


def test_only_a_word_that_is_truly_common_is_skipped(ebmt):
    lines = LINES + [f"of the {number}x" for number in range(100)]
    assert listed(ebmt, lines=lines)[0]["first"] == "take"
    assert listed(ebmt, "skip=0", lines=lines)[0]["first"] == "of"


def test_the_name_of_the_output_gives_its_format_and_text_stays_text(ebmt):
    text = "\n".join(f"={line}" for line in LINES)
    ebmt("collocates", "src=en", "output=pairs.csv", "top=1", stdin=text)
    [row] = csv.DictReader(Path("pairs.csv").read_text("utf-8").splitlines())
    assert row["sample"].startswith("'=Take")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["word=take"], "give checkpoint= and word="),
        (["checkpoint=model", "word=take", "input=text.txt"], "or input="),
        (["input=text.txt"], "too short"),
        (["input=text.txt", "output=text.txt"], "text.txt"),
    ],
)
def test_a_mistake_is_named(ebmt, keys, message):
    Path("text.txt").write_text("One line.")
    with pytest.raises(SystemExit, match=message):
        ebmt("collocates", *keys)
    assert Path("text.txt").read_text() == "One line."


def test_meetings_equal_brute_force():
    generator = torch.Generator().manual_seed(0)
    rows = [torch.randint(6, (size,), generator=generator).tolist() for size in [0, 1, 9, 5, 12]]
    pairs = [[2, 5], [0, 1], [1, 2]]
    found = meetings_of(torch.tensor(pairs), Ragged.from_lists(rows))
    wanted = [
        [number, sentence, j - i]
        for number, pair in enumerate(pairs)
        for sentence, row in enumerate(rows)
        for i in range(len(row))
        for j in range(len(row))
        if [row[i], row[j]] == pair
    ]
    assert wanted
    got = torch.stack([found.pair, found.sentence, found.distance], 1).tolist()
    assert sorted(got) == sorted(wanted)


def test_the_measures_follow_from_the_table_of_counts():
    counts = (torch.tensor([count]) for count in (30, 50, 200))
    measures = association(*counts, 10_000)
    places = 2 * WINDOW
    table = torch.tensor([[30, places * 50 - 30], [places * 200 - 30, places * 9750 + 30]])
    information = mutual_info_score(None, None, contingency=table.numpy())
    assert measures["log-likelihood"].item() == pytest.approx(2 * int(table.sum()) * information)
    assert measures["PMI"].item() == pytest.approx(math.log2(30 * 10_000 / (places * 50 * 200)))
    assert measures["logDice"].item() == pytest.approx(14 + math.log2(60 / 250))


def test_the_penalty_puts_a_frequent_pair_before_a_rare_and_stronger_one():
    model = CollocationModel()
    model.fit(torch.tensor([[5, 6]] * 200 + [[5, 9]] * 20 + [[7, 8]] * 2))
    assert model.best_pairs(1, rare_penalty=0).words.tolist() == [[7, 8]]
    assert model.best_pairs(1).words.tolist() == [[5, 6]]
    assert model.best_pairs(9, without=[5]).words.tolist() == [[7, 8]]
