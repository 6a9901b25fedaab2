"""Each verdict of `benchmarks/gpu_check.py` must turn when a fault is planted on the device."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from ebmt_torch import CRF, Aligner, ExampleIndex, Lattice, NgramModel, Translator
from ebmt_torch.components.clauses.characters import CharacterTagger
from ebmt_torch.components.voice import classifier
from ebmt_torch.models.collocations import strengths
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.models.tagging.sparse_linear import SparseLinear
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.retrieval import index
from tests.chinese import clause_columns
from tests.toy import toy_pairs, write_tsv

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def after(patch, owner, name, change):
    """`change` takes the result of that function."""
    function = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **more: change(function(*given, **more)))


def before(patch, owner, name, change):
    """`change` takes the arguments of that function, and gives others."""
    function = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **more: function(*change(*given), **more))


def noisy(tensor, spread=100):
    return tensor + spread * torch.randn_like(tensor)


def noise_in(owner, name):
    return lambda patch: after(patch, owner, name, noisy)


def noise_in_16_bit_logits(patch):
    def spoil(output):
        if "logits" in output and output.logits.element_size() == 2:
            output.logits = noisy(output.logits, 1)
        return output

    after(patch, Network, "run", spoil)


def noise_in_all_logits(patch):
    def spoil(output):
        if "logits" in output:
            output.logits = 0 * output.logits + 10 * torch.randn_like(output.logits)
        return output

    run = Network.run

    def spoiled(network, module=None, **arguments):
        output = run(network, module, **arguments)
        return output if isinstance(output, torch.Tensor) else spoil(output)

    patch.setattr(Network, "run", spoiled)


def attention_to_padding(patch):
    after(patch, Network, "padded", lambda tables: (tables[0], torch.ones_like(tables[1])))


def one_dropped_gradient(patch):
    """That of the last feed-forward layer, or of its adapter."""
    logits = Network.logits

    def dropping(network, *rows):
        layers = (x for name, x in network.model.named_parameters() if "layers" in name)
        weights = [weight for weight in layers if weight.requires_grad and weight.dim() == 2]
        weights[-1].register_hook(torch.zeros_like)
        return logits(network, *rows)

    patch.setattr(Network, "logits", dropping)


def no_gradient(patch):
    after(patch, Network, "logits", lambda logits: logits.detach() + 0 * logits)


def crf_without_mask(patch):
    after(patch, CRF, "_mask", torch.ones_like)


def index_with_wrong_mask(patch):
    search = ExampleIndex.search

    def wrongly(self, ids, k, mask, method):
        return search(self, ids, k, ~mask, method=method)

    patch.setattr(ExampleIndex, "search", wrongly)


def doing_nothing(owner, name):
    return lambda patch: patch.setattr(owner, name, lambda *_: None)


def failing_compiler(patch):
    def refuse(*_):
        raise RuntimeError("no compiler")

    patch.setattr(torch, "compile", lambda *_, **__: refuse)


def miscompiled(patch):
    def compile_wrongly(function, **_):
        return lambda *given: 2 * function(*given)

    patch.setattr(torch, "compile", compile_wrongly)


def untrained_joint_model(patch):
    before(patch, torch.Tensor, "backward", lambda loss: [0 * loss])


def wrong_pairs(patch):
    def shifted(self, sources, targets):
        return self, sources, targets[torch.arange(len(targets)).roll(7)]

    before(patch, Aligner, "fit", shifted)


def worst_first(patch):
    before(patch, index, "top_per_segment", lambda scores, *rest: (-scores, *rest))


def no_kernels_and_worst_first(patch):
    patch.setenv("EBMT_COMPILE", "auto")
    arithmetic = importlib.import_module("gpu.arithmetic")
    patch.setattr(arithmetic, "has_compiler", lambda: True)
    patch.setattr(arithmetic, "compile_kernels", lambda: 0)
    worst_first(patch)


def wrong_scores(patch):
    before(patch, Lattice, "from_confusion_network", lambda scores, *rest: (-scores, *rest))


def wrong_costs(patch):
    before(patch, importlib.import_module("gpu.models"), "edit_distance", lambda x: [x.flip(1)])


def wrong_states(patch):
    after(patch, TextEncoder, "of_texts", noisy)
    after(patch, Aligner, "align", lambda links: links.filter(links.rank > 0))


def every_word_a_neighbour(patch):
    after(patch, strengths, "other_words", torch.logical_not)


WRONG_SCORES = noise_in(LogLinear, "forward")
FAULTS = {
    "models.viterbi": [crf_without_mask],
    "models.voice_classifier": [doing_nothing(classifier, "minimize")],
    "models.collocations": [every_word_a_neighbour],
    "models.aligner": [wrong_pairs],
    "models.language_model": [noise_in(NgramModel, "forward")],
    "models.joint_model": [untrained_joint_model],
    "models.retrieval": [worst_first],
    "models.example_index": [index_with_wrong_mask],
    "models.lattices": [wrong_scores],
    "models.soft_edit_distance": [wrong_costs],
    "models.shipped_clauses": [noise_in(CharacterTagger, "emissions")],
    "systems.hierarchical": [WRONG_SCORES],  # the other papers' systems have the same verdicts
    "systems.clause_tagger": [noise_in(SparseLinear, "forward")],
    "systems.hybrid": [WRONG_SCORES, doing_nothing(Translator, "add")],
    "systems.batch_sizes": [WRONG_SCORES],
    "systems.training_on_the_corpus": [WRONG_SCORES],
    "arithmetic.encoder_and_decoder": [attention_to_padding, one_dropped_gradient],
    "arithmetic.decoder_only": [noise_in_16_bit_logits, one_dropped_gradient],
    "arithmetic.bias_of_a_frozen_network": [no_gradient],
    "arithmetic.compiled_network": [failing_compiler, miscompiled],
    "arithmetic.compiled_module": [miscompiled],
    "arithmetic.compiled_kernels": [no_kernels_and_worst_first],
    "networks.encoder": [wrong_states],
    "networks.neural": [noise_in_all_logits],  # `transformer` has the same verdicts
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the results of one side of a check, with the CPU as the device."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    pairs = toy_pairs()
    for name, rows in {"train": pairs[::2], "dev": pairs[1::8], "test": pairs[3::16]}.items():
        for corpus in ("tatoeba-en-zh", "clauses-zh"):
            (tmp_path / corpus).mkdir(exist_ok=True)
        write_tsv(tmp_path / "tatoeba-en-zh" / f"{name}.tsv", rows)
        (tmp_path / "clauses-zh" / f"{name}.tsv").write_text("\n".join(clause_columns()), "utf-8")
    options = SimpleNamespace(quick=True, data=tmp_path, device=torch.device("cpu"))

    def run_side(name, side):
        module, function = name.split(".")
        check = getattr(importlib.import_module(f"gpu.{module}"), function)
        return worker().run_side(check, side, options, tmp_path, lambda **_: None)

    return run_side


def worker():
    return importlib.import_module("gpu.worker")


def wrong_verdicts(results, of_cpu):
    verdicts = worker().verdicts_of(results, of_cpu)
    return {name for name, (is_right, _) in verdicts.items() if not is_right}


@pytest.mark.parametrize("name", FAULTS)
def test_planted_faults_turn_every_verdict(run, name):
    of_cpu = run(name, "cpu")
    assert wrong_verdicts(of_cpu, of_cpu) == set()
    turned = set()
    for fault in FAULTS[name]:
        with pytest.MonkeyPatch.context() as patch:
            fault(patch)
            wrong = wrong_verdicts(run(name, "device"), of_cpu)
        assert wrong, fault.__name__
        turned |= wrong
    assert turned == set(of_cpu) - {"tensors on the device"}


def test_a_tensor_that_was_left_behind_is_seen(run, monkeypatch):
    of_cpu = run("models.shipped_clauses", "cpu")
    after(monkeypatch, torch.nn.Module, "buffers", lambda own: [*own, torch.ones(1, device="meta")])
    results = run("models.shipped_clauses", "device")
    assert wrong_verdicts(results, of_cpu) == {"tensors on the device"}


@pytest.mark.parametrize("counts", [[0, 5, 5, 9], [0, 5, 5, 5]])
def test_a_stage_that_was_left_on_the_cpu_is_seen(run, monkeypatch, counts):
    """The device's count of allocations is read before and after each of two stages."""
    of_cpu = run("models.viterbi", "cpu")

    def counting(meter):
        meter.allocations = iter(counts).__next__
        return meter

    after(monkeypatch, worker().Meter, "__enter__", counting)
    wrong = wrong_verdicts(run("models.viterbi", "device"), of_cpu)
    assert wrong == ({"work on the device"} if counts[3] == counts[2] else set())


def test_a_profiler_that_sees_no_work_is_a_failure(run, monkeypatch):
    monkeypatch.setattr(torch.profiler.profile, "key_averages", lambda _: [])
    side = worker().Side(
        "device",
        torch.device("cpu"),
        worker().Meter(torch.device("cpu")),
        SimpleNamespace(quick=True, data=None),
        None,
        None,
    )
    with pytest.raises(RuntimeError, match="sees no work"):
        side.profile("Nothing", lambda: None)
