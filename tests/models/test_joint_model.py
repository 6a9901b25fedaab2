import pytest
import torch

from benchmarks.gpu.reads import counted
from ebmt_torch.components.joint import training
from ebmt_torch.components.joint.network import JointConfig, JointModel
from ebmt_torch.components.joint.training import fit_network
from tests.toy import parameter_gradcheck, ragged, random_rows


def reversal(rows):
    """A word's translation is 10 more, and the order is reversed."""
    target = [[word + 10 for word in row[::-1]] for row in rows]
    return ragged(rows), ragged(target), ragged([range(len(row))[::-1] for row in rows])


def trained(**options):
    model = JointModel(JointConfig(embedding=16, hidden=32, learning_rate=0.02, **options))
    source, target, _ = reversal(random_rows(300, 5, range(20, 28), shortest=1))
    fit_network(model, source, target, lambda rows, _: reversal(rows.tolist())[2])
    return model


@torch.no_grad()
def test_learns_words_and_order_and_is_nearly_normalised():
    model, source = trained(epochs=15), ragged([[20, 21, 22]])
    targets = ragged([[32, 31, 30], [32, 35, 30], [30, 31, 32]])
    origins = ragged([[2, 1, 0], [2, 1, 0], [0, 1, 2]])
    right, wrong_word, wrong_order = model(source, torch.zeros(3).long(), targets, origins)
    assert right.tolist() == pytest.approx([0, 0], abs=1.5)
    assert wrong_word[0] < right[0] - 2
    assert wrong_order[1] < right[1] - 2
    words = torch.arange(30, 38)
    assert sorted(model.word_scores(source, 0 * words, words).topk(3).indices.tolist()) == [0, 1, 2]


def test_batches_gradients_and_unknown_ids():
    model, rows = trained(epochs=1), [[20], [21, 22, 99, 23], [24, 24]]
    source, *rest = reversal(rows)
    queries = torch.arange(3), torch.full((3,), 31)
    alone = [model(a, torch.tensor([0]), *b) for a, *b in (reversal([row]) for row in rows)]
    torch.testing.assert_close(model(source, torch.arange(3), *rest), torch.cat(alone))
    alone = [model.word_scores(ragged([row]), *(x[:1] for x in queries)) for row in rows]
    torch.testing.assert_close(model.word_scores(source, *queries), torch.cat(alone))
    assert parameter_gradcheck(model, lambda: model(source, torch.arange(3), *rest))
    assert parameter_gradcheck(model, lambda: model.word_scores(source, *queries))


def test_candidates_that_start_alike_score_as_they_do_alone():
    model, source = trained(epochs=1), ragged([[20, 21, 22], [20, 23, 22]])
    targets = ragged(random_rows(60, 4, [30, 31], seed=1))
    origins, sentence = (
        targets.with_values(torch.randint(2, targets.values.shape)),
        torch.arange(60) % 2,
    )
    alone = [model(source, sentence[n], targets[n], origins[n]) for n in torch.arange(60)[:, None]]
    torch.testing.assert_close(model(source, sentence, targets, origins), torch.cat(alone))


def test_training_is_seeded_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, second, other = (trained(epochs=1, seed=seed).output for seed in (0, 0, 1))
    assert torch.equal(first, second)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_only_the_points_of_the_loss_curve_are_read_from_the_device(monkeypatch):
    reads = []

    def watched(steps, _):
        for step in steps:
            with counted() as count:
                yield step
            reads.append(count.reads)

    monkeypatch.setattr(training, "track", watched)
    trained(epochs=1)
    assert len(reads) > 10
    assert reads == [1] + [0] * (len(reads) - 1)


def test_steps_grow_with_the_gpu_only_as_far_as_the_corpus_allows(monkeypatch):
    def factors(config):
        return [training.step_growth(config, torch.device("cpu"), x) for x in (10**4, 10**7)]

    assert factors(JointConfig()) == [1, 1]
    monkeypatch.setattr("ebmt_torch.ops.growth.free_bytes", lambda _: 1 << 37)
    assert factors(JointConfig()) == [1, 4]
    assert factors(JointConfig(growth=3)) == [3, 3]
