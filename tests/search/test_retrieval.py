import pytest
import torch

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.retrieval.examples import AlignedExamples
from tests.toy import batch_of, parameter_gradcheck, ragged, random_rows, toy_pairs, train


@pytest.mark.parametrize(("size", "longest"), [(50, 9), (4000, 9), (2500, 40), (60, 150)])
def test_nearest_examples_are_those_of_a_full_scan(size, longest, device):
    peer = pytest.importorskip("rapidfuzz.distance").Levenshtein
    words = [*range(20, 400), *[20, 21, 22, 23] * 60]
    corpus = random_rows(size, longest, words, shortest=2)
    inputs = [[*row[:1], 21, *row[2:]] for row in corpus[:20]] + random_rows(
        9, longest, words, 1, 1
    )
    index = AlignedExamples().to(device)
    index.fit_aligned(AlignedCorpus(*[ragged(corpus, device)] * 2, ragged([[]] * size, device)))
    found = index.nearest(ragged([*inputs, [999], []], device), 3)
    assert found.sentence.max() == len(inputs) - 1
    for number, row in enumerate(inputs):
        scores = [peer.normalized_similarity(row, other) for other in corpus]
        own = found[(found.sentence == number).nonzero()[:, 0]]
        best = sorted(
            (x for x, y in zip(scores, corpus, strict=True) if {*y} & {*row}), reverse=True
        )
        assert own.similarity.tolist() == pytest.approx(best[:3], abs=1e-6)
        assert [scores[at] for at in own.example] == pytest.approx(best[:3])
    for threshold in (0.25, 0.5, 1.0):
        above = index.nearest(ragged([*inputs, [999], []], device), 3, threshold=threshold)
        kept = found.similarity >= threshold - 1e-6
        assert above.sentence.tolist() == found.sentence[kept].tolist()
        assert above.example.tolist() == found.example[kept].tolist()


def test_a_bounded_search_of_a_large_memory_still_finds_near_copies(monkeypatch):
    monkeypatch.setattr("ebmt_torch.retrieval.index._MOST_BLOCKS", 1)
    corpus, index = random_rows(4000, 12, range(20, 60), shortest=8), AlignedExamples()
    index.store(ragged(corpus))
    inputs = ragged([[99, *row[1:]] for row in corpus[:30]])
    exact, bounded = (index.nearest(inputs, 3, x) for x in (True, False))
    assert bounded.example[::3].tolist() == list(range(30))
    assert (bounded.similarity <= exact.similarity).all()
    assert (bounded.similarity < exact.similarity).any()


def test_weighted_similarity_is_differentiable_in_its_exponents():
    model = train(toy_pairs())
    model.foundation.examples.double()
    model.components.collocations.source_collocations.double()
    batch, search = batch_of(model, ["We found Zed today."]), model.components.neighbours
    inputs, pairs, costs = batch.ids, search.find(batch), search.costs
    assert torch.all(pairs.similarity < 1)
    assert parameter_gradcheck(
        model.components.neighbours.edit_costs,
        lambda: model.foundation.examples.similarity(inputs, pairs, costs),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("threshold", [0.0, 0.3])
def test_a_scan_finds_what_the_index_does(threshold, dtype, monkeypatch, device):
    words = [*range(20, 60), *[20, 21] * 20]
    corpus = random_rows(700, 40, words, shortest=1)
    # The last three share a word with nothing, with one example that scores 0, or are empty.
    inputs = [*random_rows(20, 70, words, seed=1), *corpus[:5], [999], [998, 900], []]
    index = AlignedExamples().to(device)
    index.store(ragged([*corpus, [900, 901], []], device))
    index.to(dtype)
    index.retired = torch.tensor([0, 3], device=device)
    results = []
    for scans in (False, True):
        monkeypatch.setattr(AlignedExamples, "_should_scan", lambda *_, scans=scans: scans)
        pairs = index.nearest(ragged(inputs, device), 4, threshold=threshold)
        results.append([pairs.sentence.tolist(), pairs.example.tolist(), pairs.similarity.tolist()])
    assert results[0] == results[1]
    assert (700 in results[1][1]) == (threshold == 0)
    assert not {0, 3} & set(results[1][1])
