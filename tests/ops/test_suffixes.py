import random

import pytest
import torch

from ebmt_torch.ops.suffixes import SuffixArray, log_code, ngram_frequencies
from tests.toy import ragged, random_rows

DEPTH = 4


@pytest.fixture
def text(monkeypatch):
    monkeypatch.setattr("ebmt_torch.ops.suffixes._SUFFIXES_PER_SHARD", 150)
    monkeypatch.setattr("ebmt_torch.ops.suffixes._WORDS_PER_SCAN", 70)
    return [*random.choices([1, 2, 3, 70000], k=400), *[0] * DEPTH]


def places(text, phrase):
    return [at for at in range(len(text) - DEPTH) if text[at : at + len(phrase)] == phrase]


def test_a_phrase_is_found_wherever_it_stands(text, device):
    words, phrases = (
        torch.tensor(text, device=device).int(),
        random_rows(200, DEPTH, [1, 2, 3, 9, 70000, 70001], 1),
    )
    array, queries = SuffixArray().to(device), ragged(phrases, device)
    array.fit(words, DEPTH)
    first, count = array.find(words, queries.padded(), queries.lengths)
    found = [sorted(array.order[a : a + n].tolist()) for a, n in zip(first, count, strict=True)]
    assert found == [places(text, phrase) for phrase in phrases]


def test_ngram_frequencies_equal_a_count(text):
    counts = [[len(places(text, text[at : at + n + 1])) for n in range(DEPTH)] for at in range(400)]
    assert torch.equal(ngram_frequencies(torch.tensor(text), DEPTH), log_code(torch.tensor(counts)))
