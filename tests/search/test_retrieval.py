from functools import partial

import pytest
import torch

from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.search.retrieval import ExampleIndex
from tests.toy import parameter_gradcheck, ragged, random_rows, toy_pairs, train


def test_nearest_examples_are_those_of_a_full_scan(device):
    peer = pytest.importorskip("rapidfuzz.distance").Levenshtein
    corpus = random_rows(400, 9, range(20, 50), shortest=2)
    inputs = [[*row[:1], 21, *row[2:]] for row in corpus[:40]]
    index = ExampleIndex().to(device)
    index.fit(AlignedCorpus(*[ragged(corpus, device)] * 2, ragged([[]] * 400, device)))
    found = index.nearest(ragged([*inputs, [99], []], device), 1)
    assert found.sentence.tolist() == list(range(40))
    best = [max(peer.normalized_similarity(row, other) for other in corpus) for row in inputs]
    assert found.similarity.tolist() == pytest.approx(best)


def test_weighted_similarity_is_differentiable_in_its_exponents():
    model = train(toy_pairs())
    model.examples.double()
    model.source_collocations.double()
    inputs = model.source_language.encode(model.segment(["We found Zed today."])[0])
    pairs, costs = model.retrieve(inputs), partial(model.edit_costs, model.source_collocations)
    assert torch.all(pairs.similarity < 1)
    assert parameter_gradcheck(
        model.edit_costs, lambda: model.examples.similarity(inputs, pairs, costs)
    )
