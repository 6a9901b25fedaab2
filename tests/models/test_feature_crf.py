import pycrfsuite
import pytest
import torch

from ebmt_torch import CRF, Ragged
from ebmt_torch.models.tagging.feature_crf import FeatureCrf
from tests.toy import ragged, random_rows


def test_equals_crfsuite(tmp_path, device):
    sentences = random_rows(60, 6, range(8), shortest=1)
    tags = [[(word + row[at - 1]) % 3 for at, word in enumerate(row)] for row in sentences]
    # The peer has no start and end scores, so two features stand in for ours.
    items = [
        [
            [str(word)] + ["first"] * (at == 0) + ["last"] * (at == len(row) - 1)
            for at, word in enumerate(row)
        ]
        for row in sentences
    ]
    trainer = pycrfsuite.Trainer(verbose=False)
    for features, labels in zip(items, tags, strict=True):
        trainer.append(features, list(map(str, labels)))
    every = {"feature.possible_states": True, "feature.possible_transitions": True}
    trainer.set_params({"c2": 0.5, "epsilon": 1e-8, "delta": 1e-9, **every})
    trainer.train(str(tmp_path / "peer"))
    peer = pycrfsuite.Tagger()
    peer.open(str(tmp_path / "peer"))

    words, model = ragged(sentences, device), FeatureCrf(CRF(3)).to(device)
    features = Ragged.from_lengths(words.values, torch.ones_like(words.values))
    model.fit(features, ragged(tags, device), l2=0.5, steps=200)
    marginals = model.crf.marginals(*model(features, words.lengths))
    for row, sentence in zip(marginals.tolist(), items, strict=True):
        peer.set(sentence)
        for at in range(len(sentence)):
            assert row[at] == pytest.approx([peer.marginal(tag, at) for tag in "012"], abs=5e-3)
