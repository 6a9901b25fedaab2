import math
import random
from collections import Counter

import pytest
import torch

from ebmt_torch import EbmtError, NgramModel
from ebmt_torch.io.formats.arpa import read_arpa, write_arpa
from ebmt_torch.models.lm import kneser_ney
from ebmt_torch.ops.budget import Budget, within_budget
from ebmt_torch.text.vocabulary import BOS, EOS, Vocabulary
from tests.toy import ragged, random_rows

VOCABULARY = Vocabulary(f"w{number}" for number in range(300))
SIZE = len(VOCABULARY)


def zipf_rows(count, seed):
    generator, words = random.Random(seed), range(SIZE - 300, SIZE)
    weights = [rank**-1.2 for rank in range(1, 301)]
    return [generator.choices(words, weights, k=generator.randint(0, 9)) for _ in range(count)]


def fitted(rows, order, device="cpu", prune_from=0):
    model = NgramModel().to(device)
    model.fit(ragged(rows, device), order, SIZE, prune_from)
    return model


def textbook_kneser_ney(rows, order, prune_from=0):
    padded = [(BOS, *row, EOS) for row in rows]
    raw = Counter(
        s[i : i + n] for s in padded for n in range(1, order + 1) for i in range(len(s) - n + 1)
    )
    contexts = Counter(gram[1:] for gram in raw)
    counts = {
        g: raw[g] if len(g) == order or g[0] == BOS else contexts[g] for g in raw if g != (BOS,)
    }

    ofs = {x: Counter(n for gram, n in counts.items() if len(gram) == x) for x in range(order + 1)}

    def discount(gram):
        if raw[gram] == 1 and 0 < prune_from <= len(gram):
            return 1
        n = ofs[len(gram)]
        k = min(counts[gram], 3)
        return k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k]

    def prob(gram):
        lower = prob(gram[1:]) if len(gram) > 1 else 1 / (SIZE - 1)
        siblings = [other for other in counts if other[:-1] == gram[:-1]]
        if not siblings:
            return lower
        own = counts[gram] - discount(gram) if gram in counts else 0
        return (own + sum(map(discount, siblings)) * lower) / sum(map(counts.get, siblings))

    return prob


def test_estimates_equal_the_textbook_formulas(device):
    rows = zipf_rows(250, 0)
    prob, sentence = textbook_kneser_ney(rows, 3), (BOS, *max(rows, key=len)[:4], SIZE - 1, EOS)
    expected = [math.log(prob(sentence[max(0, end - 3) : end])) for end in range(2, 8)]
    ours = fitted(rows, 3, device).word_scores(ragged([sentence[1:-1]], device))
    assert ours.values.tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("prune_from", [0, 2, 3])
def test_shards_and_pruning_follow_the_formulas_too(prune_from, monkeypatch):
    monkeypatch.setattr(kneser_ney, "_WORDS_PER_SCAN", 501)
    rows = zipf_rows(900, 0)
    with within_budget(Budget(gigabytes=3e-4)):  # about 300 words a shard
        model = fitted(rows, 4, prune_from=prune_from)
    prob, texts = textbook_kneser_ney(rows, 4, prune_from), rows[:8] + zipf_rows(4, 1)
    grams = [(BOS, *row, EOS)[:end][-4:] for row in texts for end in range(2, len(row) + 3)]
    expected = [math.log(prob(gram)) for gram in grams]
    assert model.word_scores(ragged(texts)).values.tolist() == pytest.approx(expected, abs=1e-5)
    assert (len(model.weight) < len(fitted(rows, 4).weight) / 2) == bool(prune_from)


@pytest.mark.parametrize(
    "rows", [zipf_rows(300, 1), [[20, 21]] * 1000, [[20]]], ids=["zipf", "copies", "tiny"]
)
@pytest.mark.parametrize(("order", "prune_from"), [(1, 0), (2, 0), (5, 0), (5, 3)])
def test_every_context_sums_to_one(rows, order, prune_from):
    model = fitted(rows, order, prune_from=prune_from)
    for context in (row[:length] for row in rows[:8] for length in range(len(row) + 1)):
        texts = ragged([[*context, word] for word in range(SIZE) if word != BOS])
        scores = model.word_scores(texts).padded()[:, -2]
        assert float(scores.exp().sum()) == pytest.approx(1, abs=1e-4)


def assert_scores_equal_kenlm(model, path, vocabulary, rows):
    peer = pytest.importorskip("kenlm").Model(str(path))
    texts = [" ".join(vocabulary.words[word] for word in row) for row in rows]
    expected = [score * math.log(10) for text in texts for score, *_ in peer.full_scores(text)]
    assert model.word_scores(ragged(rows)).values.tolist() == pytest.approx(expected, abs=1e-4)


def test_written_arpa_scores_alike_in_kenlm_and_reads_back(tmp_path):
    model, path, rows = fitted(zipf_rows(500, 2), 4), tmp_path / "模型.arpa", zipf_rows(200, 3)
    write_arpa(model.to_arpa(VOCABULARY.words), path)
    copy = NgramModel()
    copy.load_arpa(read_arpa(path), VOCABULARY)
    torch.testing.assert_close(copy(ragged(rows)), model(ragged(rows)))
    assert_scores_equal_kenlm(model, path, VOCABULARY, rows)


@pytest.mark.parametrize("name", ["test.arpa", "test_nounk.arpa"])
def test_pruned_public_files_score_as_in_kenlm(shared, name):
    path = shared / "formats" / "arpa" / name
    arpa = read_arpa(path)
    vocabulary = Vocabulary(["never-seen", *(word for gram in arpa for word in gram)])
    grams = [vocabulary.encode([w for w in gram if w not in ("<s>", "</s>")]) for gram in arpa]
    rows = [[word for gram in row for word in gram] for row in random_rows(500, 3, grams)]
    model = NgramModel()
    model.load_arpa(arpa, vocabulary)
    assert_scores_equal_kenlm(model, path, vocabulary, [*rows, vocabulary.encode(["never-seen"])])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hello\n", "not an ARPA file"),
        ("ngram 1=1\n\\1-grams:\nnan a\n", "line 3"),
        ("ngram 1=2\n\\1-grams:\n-1 a\n", "declares"),
    ],
)
def test_bad_arpa_is_refused(tmp_path, text, message):
    (tmp_path / "lm").write_text(text)
    with pytest.raises(EbmtError, match=message):
        read_arpa(tmp_path / "lm")


def test_no_text_gives_an_even_distribution():
    assert fitted([], 3)(ragged([[20]])).item() == pytest.approx(-2 * math.log(SIZE - 1))


@pytest.mark.parametrize("width", [0, 1, 3])
def test_next_words_score_as_they_do_at_the_end_of_a_text(width):
    model = fitted(zipf_rows(2000, 0), 4)
    rows = torch.tensor([x[: width + 1] for x in zipf_rows(300, 1) if len(x) > width])
    rows[::7, 0] = SIZE + 5
    expected = model.token_scores(ragged(rows.tolist())).view_as(rows)[:, -1:]
    torch.testing.assert_close(model.next_scores(rows[:, :-1], rows[:, -1:]), expected)
