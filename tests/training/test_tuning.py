import torch

from ebmt_torch.evaluation.metrics import bleu_metric
from ebmt_torch.training.tuning import DevScorer, expected_log_score
from tests.toy import config_of, toy_pairs, train


def test_expected_bleu_gradient():
    statistics = torch.rand(6, 10, dtype=torch.double) + torch.arange(10)
    scores, sentence = torch.randn(6).double().requires_grad_(), torch.tensor([0, 0, 0, 2, 2, 2])
    assert torch.autograd.gradcheck(lambda x: expected_log_score(x, sentence, statistics), scores)


def test_tuning_repairs_bad_weights():
    pairs = toy_pairs()
    dev, rest = pairs[::7], [pair for row, pair in enumerate(pairs) if row % 7]
    sources, targets = map(list, zip(*dev, strict=True))
    config = config_of("word", weights={"lm": -0.5, "character_lm": -0.2})
    assert train(rest, config).translate(sources) != targets
    assert (
        train(rest, config, [*dev, ("", "空"), ("?", "")], rounds=3).translate(sources) == targets
    )


def test_statistics_from_tokens_equal_sacrebleu_on_the_text(word_model):
    source, references = "We want Tom and 12 Zed.", ["我们想要Tom和12个Zed。", "要12个"]
    sentences = word_model.engine.segment([source])[0]
    ours = DevScorer(word_model, sentences, [references])(word_model(sentences, 1))
    peer = bleu_metric(word_model.text.target).sentence_score(
        word_model.translate([source])[0], references
    )
    assert ours.tolist() == [[peer.sys_len, peer.ref_len, *peer.counts, *peer.totals]]
