import pytest
import torch

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from tests.toy import parameter_gradcheck, ragged

BANK, THE, SHORE, LENDER = 20, 21, 30, 31


@pytest.fixture
def lexicon():
    source = ragged([[THE, BANK], [BANK], [BANK], [BANK]])
    target = ragged([[SHORE], [LENDER], [LENDER], [LENDER]])
    model = Lexicon()
    model.fit(AlignedCorpus(source, target, ragged([[1 << 32], [0], [0], [0]])), 40, 40)
    return model


def test_probabilities_are_shares_of_links(lexicon):
    pairs = torch.tensor([BANK, BANK, THE]), torch.tensor([SHORE, LENDER, 0])
    assert lexicon(*pairs).exp().flatten().tolist() == pytest.approx([0.25, 1, 0.75, 1, 1, 1])
    assert lexicon.translations[torch.tensor([BANK, THE])].tolist() == [[LENDER, SHORE], []]
    assert parameter_gradcheck(lexicon, lambda: lexicon(*pairs))


def test_synonyms_are_round_trips(lexicon):
    owner, words, probs = lexicon.synonyms_of(torch.tensor([SHORE, THE, LENDER]))
    assert (owner.tolist(), words.tolist()) == ([0, 2], [LENDER, SHORE])
    assert probs.exp().tolist() == pytest.approx([0.75, 0.25])
