"""What every public module promises."""

import copy
import doctest
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from ebmt_torch import (
    CRF,
    Aligner,
    CollocationModel,
    EbmtError,
    ExampleIndex,
    ExampleMemory,
    Lattice,
    NgramModel,
    Ragged,
    VoiceClassifier,
    edit_distance,
)
from tests.devices import FAKE_GPU, FakeGpu
from tests.modules import (
    CASES,
    CORPUS,
    SENTENCES,
    WORDS,
    fitted,
    public_modules,
    tokenised,
)
from tests.toy import parameter_gradcheck, ragged

BATCH = tokenised(SENTENCES)


def each(condition=lambda case: True):
    cases = list(filter(condition, CASES))
    return pytest.mark.parametrize("case", cases, ids=[case.__name__ for case in cases])


every_case = each()
fitted_cases = each(lambda case: case.is_fitted)
trainable_cases = each(lambda case: case.has_gradient)


def test_every_public_module_has_a_case():
    assert {case.public for case in CASES} == public_modules() | {edit_distance, Lattice}


@pytest.mark.parametrize("public", [*dict.fromkeys(x.public for x in CASES), ExampleMemory])
def test_the_example_in_the_docstring_runs(public):
    module = sys.modules[public.__module__]
    example = doctest.DocTestParser().get_doctest(public.__doc__, vars(module), "", "", 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted > 0
    assert results.failed == 0


@every_case
def test_the_padding_changes_nothing(case):
    expected = fitted(case)(*BATCH)
    model = fitted(case, side="left", extra=2, pad_id=-100)
    ids, mask = tokenised(SENTENCES, "left", extra=3, pad_id=10**9)
    assert_close(model(ids, mask), expected)
    assert_close(model(ids.int(), mask.bool()), expected)
    with_hole = [torch.cat([x[:, :-2], 0 * x[:, :1], x[:, -2:]], 1) for x in (ids, mask)]
    assert_close(model(*with_hole), expected)
    alone = torch.cat([model(*tokenised([row])) for row in SENTENCES])
    assert_close(alone, expected)
    assert len(model(ids[:0], mask[:0])) == 0


def take_step(model, optimizer):
    optimizer.zero_grad()
    model(*BATCH).square().sum().backward()
    optimizer.step()


@trainable_cases
@pytest.mark.parametrize("way", ["fit", "fit again", "load_state_dict"])
def test_an_optimiser_made_first_trains_as_one_made_last(case, way):
    late, early = fitted(case), case()
    before, optimizer = late(*BATCH).detach(), torch.optim.Adam(early.parameters(), 0.01)
    if way == "fit again":
        old_loss = early.fit(*tokenised(CORPUS[:30]))(*BATCH).sum()
        old_loss.backward()  # its graph stays alive, with the parameters' old shapes
    if way == "load_state_dict":
        early.load_state_dict(late.state_dict())
    else:
        early.fit(*tokenised(CORPUS))
    take_step(early, optimizer)
    take_step(late, torch.optim.Adam(late.parameters(), 0.01))
    assert_close(early(*BATCH), late(*BATCH))
    assert not torch.allclose(early(*BATCH), before)


@trainable_cases
def test_gradients_are_right(case):
    model = fitted(case)
    assert parameter_gradcheck(model, lambda: model(*BATCH))


@every_case
def test_copies_give_the_same_and_stand_alone(case):
    model = fitted(case)
    expected, loaded = model(*BATCH), case()
    loaded.load_state_dict(model.state_dict())
    copies = [loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    model.fit(*tokenised(CORPUS[:30]))
    for each_copy in copies:
        assert_close(each_copy(*BATCH), expected)


@every_case
@pytest.mark.parametrize("dtype", [torch.double, torch.bfloat16], ids=str)
def test_another_type_before_or_after_fit(case, dtype):
    expected = fitted(case)(*BATCH)
    for model in (fitted(case).to(dtype), case().to(dtype).fit(*tokenised(CORPUS))):
        assert {x.dtype for x in model.state_dict().values() if x.is_floating_point()} == {dtype}
        result = model(*BATCH)
        assert result.isfinite().all()
        if dtype == torch.double:
            assert_close(result, expected.double(), atol=1e-2, rtol=1e-3)


@every_case
def test_another_device_before_or_after_fit(case):
    on_host = fitted(case)
    expected = on_host(*BATCH)
    with FakeGpu():
        for model in (on_host.to(FAKE_GPU), case().to(FAKE_GPU).fit(*tokenised(CORPUS))):
            result = model(*(x.to(FAKE_GPU) for x in BATCH))
            assert result.device == FAKE_GPU
            assert_close(result.cpu(), expected.cpu())


@every_case
def test_autocast_and_inference_mode_change_nothing(case):
    expected = fitted(case)(*BATCH)
    for mode in (lambda: torch.autocast("cpu", torch.bfloat16), torch.inference_mode):
        model = case()
        with mode():
            model.fit(*tokenised(CORPUS))
            assert_close(model(*BATCH), expected)
        if case.has_gradient:
            model(*BATCH).sum().backward()


@each(lambda case: case.is_fitted and case.has_gradient)
def test_a_frozen_module_can_be_fitted_and_stays_frozen(case):
    model = case().requires_grad_(False).fit(*tokenised(CORPUS))
    assert not model(*BATCH).requires_grad
    assert_close(model(*BATCH), fitted(case)(*BATCH))


@every_case
def test_it_compiles_as_one_graph_with_the_same_results_and_gradients(case):
    torch.compiler.reset()
    model = fitted(case)
    compiled = torch.compile(copy.deepcopy(model), fullgraph=True, backend="aot_eager")
    for batch in (BATCH, tokenised(CORPUS[:9], "left"), tokenised(CORPUS[:4], extra=5)):
        results = model(*batch), compiled(*batch)
        assert_close(*results)
        for result in results if case.has_gradient else ():
            result.square().sum().backward()
    for ours, theirs in zip(model.parameters(), compiled.parameters(), strict=True):
        assert_close(theirs.grad, torch.zeros_like(ours) if ours.grad is None else ours.grad)
    assert any(x.grad.any() for x in compiled.parameters()) == case.has_gradient


def test_a_lattice_of_unknown_size_compiles():
    def function(batch, source, target, scores):
        lattice = Lattice.from_arcs(batch, source, target, target, scores)
        best, labels = lattice.kbest(2)
        return lattice.log_partition() + best[:, 0], labels

    numbers = torch.tensor([[0, 1, 1, 1], [0, 0, 1, 0], [1, 1, 2, 2]]).unbind()
    scores = torch.randn(4, requires_grad=True)
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    ours, theirs = function(*numbers, scores), compiled(*numbers, scores)
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(x[0].sum(), scores) for x in (ours, theirs)))


DISTRIBUTED = """
import sys, torch
from tests.modules import CASES, SENTENCES, fitted, tokenised
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", sys.argv[2], rank=rank, world_size=2)
halves = tokenised(SENTENCES[:3]), tokenised(SENTENCES[3:])
for case in (x for x in CASES if x.has_gradient):
    alone, shared = fitted(case), torch.nn.parallel.DistributedDataParallel(fitted(case))
    for model, batches in ((alone, halves), (shared, [halves[rank]])):
        optimizer = torch.optim.SGD(model.parameters(), 1e-3)
        for step in range(3):
            optimizer.zero_grad()
            (sum(model(*batch).sum() for batch in batches) / len(batches)).backward()
            optimizer.step()
    torch.testing.assert_close(shared.module.state_dict(), alone.state_dict(), msg=case.__name__)
torch.distributed.destroy_process_group()
"""


def test_two_ranks_train_as_one_does(tmp_path):
    meeting, root = (tmp_path / "ranks").as_uri(), Path(__file__).parents[2]
    commands = [[sys.executable, "-c", DISTRIBUTED, rank, meeting] for rank in "01"]
    ranks = [subprocess.Popen(command, cwd=root) for command in commands]
    try:
        assert [rank.wait(timeout=240) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()


@fitted_cases
def test_use_before_fit_and_an_empty_corpus_are_refused(case):
    with pytest.raises(EbmtError, match="has learned nothing yet; call fit"):
        case()(*BATCH)
    with pytest.raises(EbmtError, match="nothing to learn from"):
        case().fit(BATCH[0], 0 * BATCH[1])


@every_case
def test_a_bad_mask_is_refused(case):
    model, (ids, mask) = fitted(case), BATCH
    with pytest.raises(EbmtError, match=r"must be a tensor of shape \[7, 6\], not int64 \[7, 5\]"):
        model(ids, mask[:, 1:])
    with pytest.raises(EbmtError, match="must hold only 0 and 1"):
        model(ids, ids)


@each(lambda case: case.checks_ids)
@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (torch.tensor([[4, -100]]), "negative id -100"),
        (torch.tensor([[4, 10**12]]), "id 1000000000000, but ids must be below"),
        (torch.tensor([[4.0, 5.0]]), r"integers \[batch, length\], not float32 \[1, 2\]"),
    ],
)
def test_bad_ids_are_refused_and_a_failed_fit_loses_nothing(case, ids, message):
    model, mask = fitted(case), torch.ones(1, 2)
    expected = model(*BATCH)
    for call in (model, model.fit):
        with pytest.raises(EbmtError, match=message):
            call(ids, mask)
    assert_close(model(*BATCH), expected)


@fitted_cases
def test_a_word_that_fit_never_saw_is_unknown(case):
    model = fitted(case)
    first, second = model(*tokenised([[3, WORDS, 4], [3, 50_000, 4]]))
    assert first.isfinite().all()
    assert_close(first, second)


def with_vocabulary(kind, size):
    module = kind()
    module.fit(IDS, vocabulary_size=size)
    loaded = kind()
    loaded.load_state_dict(module.state_dict())
    return loaded


IDS, COSTS = torch.tensor([[4, 5, 6], [5, 6, 7]]), torch.ones(2, 5, 3)
MISTAKES = {
    "2 sources, but 1 targets": [
        lambda: Aligner().fit(IDS, IDS[:1]),
        lambda: Aligner().fit(ragged([[4], [5]]), ragged([[4]])),
        lambda: ExampleIndex().fit(IDS, targets=IDS[:1]),
        lambda: edit_distance(IDS, IDS[:1]),
    ],
    "the target's lengths has 5, but that side is 3": [
        lambda: edit_distance(COSTS, torch.tensor([3, 2]), torch.tensor([5, 4]))
    ],
    "the id 7, but vocabulary_size is 7": [
        lambda: with_vocabulary(NgramModel, 7),
        lambda: with_vocabulary(CollocationModel, 7),
        lambda: NgramModel().fit(ragged([[4, 7]]), 2, 7),
    ],
    "the id 8, but vocabulary_size is 8": [
        lambda: with_vocabulary(NgramModel, 8)(IDS + 1),
        lambda: with_vocabulary(CollocationModel, 8)(IDS + 1),
    ],
    "order must be a whole number": [
        lambda: NgramModel().fit(IDS, order=0),
        lambda: NgramModel().fit(IDS, IDS > 0),
    ],
    "by (its|their) name": [
        lambda: CollocationModel().fit(IDS, IDS > 0),
        lambda: Aligner().fit(IDS, IDS, IDS > 0),
    ],
    "not a list": [lambda: NgramModel().fit([[4, 5]]), lambda: CRF(3).decode([[0.0]])],
    "the label (3|'active') is not": [
        lambda: VoiceClassifier().fit(IDS, torch.tensor([0, 3])),
        lambda: VoiceClassifier().fit(["本を読む。"], ["active"]),
    ],
    "2 sentences, but 1 labels": [lambda: VoiceClassifier().fit(IDS, [0])],
    "not one string": [lambda: VoiceClassifier().fit("本を読む。", [0])],
    "only 0 and 1": [lambda: Ragged.from_mask(IDS, IDS)],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    for mistake in MISTAKES[message]:
        with pytest.raises(EbmtError, match=message):
            mistake()


def test_padded_ids_and_a_ragged_batch_give_the_same():
    rows = [[word + 4 for word in row] for row in CORPUS]
    (ids, mask), batch = tokenised(rows), ragged(rows)
    assert Ragged.from_mask(ids, mask).tolist() == rows
    for kind in (NgramModel, CollocationModel):
        padded, unpadded = kind(), kind()
        padded.fit(ids, mask=mask)
        unpadded.fit(batch)
        assert_close(padded(ids, mask=mask), unpadded(batch))
    aligner, masks = Aligner(), {"source_mask": mask, "target_mask": mask}
    aligner.fit(batch, batch)
    assert_close(aligner.posteriors(ids, ids, **masks), aligner.posteriors(batch, batch))
    _, i, j = aligner.align(ids, ids, **masks).nonzero().T
    assert torch.equal(i << 32 | j, aligner.align(batch, batch).values)


def test_no_id_is_special_to_the_language_model():
    (ids, mask), low, high = tokenised(CORPUS), NgramModel(), NgramModel()
    low.fit(ids, mask=mask)
    high.fit(ids + 4, mask=mask)
    assert_close(low(ids, mask), high(ids + 4, mask))
    assert_close(*high(torch.tensor([[5, 2, 6, 3], [5, 99, 6, 99]])))
