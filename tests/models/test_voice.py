import pytest
import torch
from sklearn.linear_model import LogisticRegression

from ebmt_torch import VoiceClassifier
from ebmt_torch.components.voice.evidence import VoiceEvidence
from ebmt_torch.models.grammar.extraction import Occurrences
from tests.toy import parameter_gradcheck, ragged, random_rows


def examples(device="cpu"):
    rows = [sorted(set(row)) for row in random_rows(90, 5, range(12))]
    return rows, torch.tensor([min(row, default=2) % 3 for row in rows], device=device)


def test_equals_scikit_learn(device):
    (rows, labels), model = examples(device), VoiceClassifier().to(device)
    model.fit(ragged(rows, device), labels, l2=0.5)
    table = [[feature in row for feature in range(12)] for row in rows]
    peer = LogisticRegression(C=2.0, tol=1e-8, max_iter=1000).fit(table, labels.tolist())
    ours = model(ragged(rows, device)).exp().detach().cpu().numpy()
    assert ours == pytest.approx(peer.predict_proba(table), abs=5e-3)


def test_gradients_and_unknown_features():
    (rows, labels), model = examples(), VoiceClassifier()
    model.fit(ragged(rows), labels)
    torch.testing.assert_close(model(ragged([[1, 999], [999]])), model(ragged([[1], []])))
    assert parameter_gradcheck(model, lambda: model(ragged(rows[:5])))


def test_a_rule_gets_the_root_and_the_dependents_in_its_gaps():
    root, dependents = torch.randn(1, 3), torch.randn(6, 3)
    # Over the predicate with a gap; over it without one; with a gap, but elsewhere.
    source = torch.tensor(
        [[[0, 5], [1, 3], [0, 0]], [[3, 6], [0, 0], [0, 0]], [[0, 3], [0, 1], [0, 0]]]
    )
    found = Occurrences(torch.zeros(3, dtype=torch.long), torch.stack([source, source], 2))

    def columns(gapless):
        predicate, offsets = torch.tensor([[4, 6]]), torch.tensor([0, 6])
        evidence = VoiceEvidence(gapless)
        evidence.store(predicate, root, dependents, offsets)
        return evidence.of_rules(found)

    other = torch.tensor([0.0, 0.0, 1.0])
    partial, whole = ((root[0] + x.sum(0)).softmax(0) for x in (dependents[1:3], dependents))
    torch.testing.assert_close(columns(False), torch.stack([partial, other, other]))
    torch.testing.assert_close(columns(True), torch.stack([whole, whole, other]))
