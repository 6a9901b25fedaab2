import pytest
import sacrebleu
import torch

from ebmt_torch.ops.bleu import bleu_statistics, log_bleu
from tests.toy import ragged, random_rows


def test_statistics_and_score_equal_sacrebleu(device):
    hypotheses = random_rows(40, 10, range(3))
    references = random_rows(80, 12, range(3), shortest=1, seed=1)
    sentence = torch.arange(40, device=device)
    ours = bleu_statistics(
        ragged(hypotheses, device),
        sentence,
        ragged(references, device),
        sentence.repeat_interleave(2),
    ).sum(0)
    hypotheses, references = ([" ".join(map(str, r)) for r in x] for x in (hypotheses, references))
    peer = sacrebleu.corpus_bleu(hypotheses, [references[::2], references[1::2]])
    assert ours.tolist() == [peer.sys_len, peer.ref_len, *peer.counts, *peer.totals]
    assert 100 * float(log_bleu(ours).exp()) == pytest.approx(peer.score, abs=0.01)
