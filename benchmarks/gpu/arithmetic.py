"""What networks compute in 16 bits and once compiled, against the CPU's plain float32.

Their weights are random and large, so that every layer and every mask counts in the result.
"""

import copy
import os

import torch
from torch.nn.functional import cross_entropy

from ebmt_torch import CRF, ExampleIndex, compile_kernels
from ebmt_torch.neural import CollocationBias
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.backbone.scratch import ScratchConfig, ScratchNetwork
from ebmt_torch.neural.backbone.steps import DecoderSteps
from ebmt_torch.neural.training.lora import with_adapters
from ebmt_torch.neural.training.packed_network import PackedNetwork
from ebmt_torch.ops.fusing import SETTING, kernels_in_use
from ebmt_torch.ops.kernel_jobs import has_compiler
from gpu.side import DEMO, LackingError, require_package
from gpu.verdicts import Close, Holds, Near, Same

_PAIRS = 24
_STEPS = 4  # of decoding
_LOGITS_TOLERANCE = 0.1
_GRADIENT_TOLERANCE = 0.25
_SEARCH_KERNELS = 3  # that any search by edit distance has
_LOSS_SCALE = 256  # keeps float16's gradients from 0, as the trainer's scaler does


def _centred(logits):
    """Adding one number to all of a row changes no probability."""
    return logits.float() - logits.float().mean(1, keepdim=True)


@torch.no_grad()
def logits_verdicts(network, sources, targets, precision):
    """Of a whole batch at once, and of a search that turns its rows round at each step."""
    inputs = network.inputs(sources)
    outputs = network.outputs(targets)
    forced = _centred(network.logits(inputs, outputs))
    steps = DecoderSteps(network, inputs)
    stepwise = [_centred(steps.logits)]
    parents = torch.arange(len(inputs), device=network.device).flip(0)
    for step in range(_STEPS):
        steps.advance(parents, parents.new_tensor([row[step % len(row)] for row in outputs]))
        stepwise.append(_centred(steps.logits))
    return {
        f"logits in {precision}": Near([forced], _LOGITS_TOLERANCE),
        f"logits of each step in {precision}": Near(stepwise, _LOGITS_TOLERANCE),
    }


def _gradients(module):
    """One that was dropped counts as 0."""
    learning = (weight for weight in module.parameters() if weight.requires_grad)
    return [torch.zeros_like(x) if x.grad is None else x.grad for x in learning]


def _backward(network, corpus, dtype):
    outputs = network.outputs(corpus.targets)
    with torch.autocast(network.device.type, dtype, dtype != torch.float32):
        logits = network.logits(network.inputs(corpus.sources), outputs)
    wanted = torch.tensor([subword for row in outputs for subword in row], device=network.device)
    (_LOSS_SCALE * cross_entropy(logits.float(), wanted)).backward()


def _randomise(weights, scale=1.0):
    """With the same numbers on both sides."""
    generator = torch.Generator().manual_seed(0)
    for weight in (each for each in weights if each.dim() == 2):
        numbers = torch.randn(weight.shape, generator=generator) / weight.shape[1] ** 0.5
        weight.data.copy_(scale * numbers)


def _scratch(side):
    require_package("transformers")
    corpus = side.corpus(DEMO, "train", _PAIRS)
    sizes = {"width": side.sizes.width, "layers": max(side.sizes.layers // 2, 1)}
    scratch = ScratchNetwork(ScratchConfig(**sizes, dropout=0.0, word_dropout=0.0))
    scratch.fit([*corpus.sources, *corpus.targets], seed=0)
    return scratch, corpus


def _family(side, model, tokenizer, corpus):
    require_package("peft")
    _randomise(model.parameters())

    def network_in(dtype):
        return Network(copy.deepcopy(model).to(side.device, dtype).eval(), tokenizer, "en", "zh")

    results = {}
    for precision, dtype in side.low_precisions().items():
        with side.stage(f"{model.config.model_type} in {precision}", len(corpus)):
            results |= logits_verdicts(network_in(dtype), corpus.sources, corpus.targets, precision)
            whole = network_in(torch.float32)
            _backward(whole, corpus, dtype)
            adapted = network_in(torch.float32)
            with_adapters(adapted.model, rank=8)
            _randomise((x for x in adapted.model.parameters() if x.requires_grad), 0.3)
            _backward(adapted, corpus, dtype)
        results[f"gradients in {precision}"] = Near(_gradients(whole.model), _GRADIENT_TOLERANCE)
        results[f"LoRA in {precision}"] = Near(_gradients(adapted.model), _GRADIENT_TOLERANCE)
    return results


def encoder_and_decoder(side):
    scratch, corpus = _scratch(side)
    return _family(side, *scratch.open(), corpus)


def decoder_only(side):
    scratch, corpus = _scratch(side)
    from transformers import LlamaConfig, LlamaForCausalLM

    tokenizer = scratch.open()[1]
    size = scratch.size
    config = LlamaConfig(
        vocab_size=len(tokenizer),
        hidden_size=size.width,
        intermediate_size=2 * size.width,
        num_hidden_layers=size.layers,
        num_attention_heads=size.width // 16,
        num_key_value_heads=size.width // 32,
        pad_token_id=tokenizer.pad_token_id,
        eos_token_id=tokenizer.eos_token_id,
        bos_token_id=None,
    )
    return _family(side, LlamaForCausalLM(config), tokenizer, corpus)


def bias_of_a_frozen_network(side):
    """Only the attention's mask needs a gradient here, which some of CUDA's kernels refuse."""
    scratch, corpus = _scratch(side)
    model, tokenizer = scratch.open()
    _randomise(model.parameters())
    network = Network(model.to(side.device).requires_grad_(False), tokenizer, "en", "zh")
    bias = CollocationBias(model)
    width = max(map(len, network.inputs(corpus.sources)))
    with side.stage("collocation bias"), bias(side.random(len(corpus), width, width).abs()):
        _backward(network, corpus, torch.float32)
    return {"gradient": Near(_gradients(bias), 0.01)}


def compiled_network(side):
    """`model=transformer`'s training step."""
    scratch, corpus = _scratch(side)
    model, tokenizer = scratch.open()
    network = Network(model.to(side.device), tokenizer, "en", "zh")
    dtype = side.low_precisions()["bfloat16"]
    packed = PackedNetwork(model, scratch, 2048, dtype, may_compile=side.name != "cpu").train()
    _randomise(model.parameters())
    pairs = network.inputs(corpus.sources), network.outputs(corpus.targets)
    with side.stage("compiling, and a step of the plain network"):
        packed(packed.batches(pairs, seed=0)[0], 0.1).backward()
    is_compiled = packed.may_compile or side.name == "cpu"
    return {
        "gradients": Near(_gradients(packed), _GRADIENT_TOLERANCE),
        "compiled": Holds(is_compiled, "yes" if is_compiled else "the compiler failed"),
    }


def compiled_module(side):
    """A user's own model, with a module of ours inside."""
    crf = CRF(5).to(side.device)
    inputs = side.random(8, 12, 5).requires_grad_()

    def loss_of(inputs):
        return crf(inputs.tanh(), inputs.argmax(2))

    with side.stage("compiling a model with a CRF"):
        (loss_of if side.name == "cpu" else torch.compile(loss_of))(inputs).backward()
    return {"gradient": Close(inputs.grad)}


def compiled_kernels(side):
    """Our own fused loops, by a search for examples."""
    is_reference = side.name == "cpu"
    if not is_reference and (not has_compiler() or os.environ.get(SETTING) == "never"):
        raise LackingError("kernels cannot be compiled here")
    ids = (side.random(800, 24).abs() * 3).long()
    index = ExampleIndex().to(side.device)
    index.fit(ids[32:])
    if not is_reference:
        index.search(ids[:32], 3)
        compile_kernels()
        index.search(ids[:32], 3)  # which opens and checks each kernel
    with side.stage("a search with compiled kernels"):
        _, rows = index.search(ids[:32], 3)
    count = kernels_in_use(side.device)
    return {
        "examples": Same(rows.tolist(), 1.0),
        "compiled": Holds(is_reference or count >= _SEARCH_KERNELS, f"{count} kernels in use"),
    }


CHECKS = (
    *(encoder_and_decoder, decoder_only, bias_of_a_frozen_network),
    *(compiled_network, compiled_module),
)
