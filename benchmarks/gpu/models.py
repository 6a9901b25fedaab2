"""The models that work on tensors, each on its own."""

import re
from functools import partial

import torch

from ebmt_torch import (
    CRF,
    Aligner,
    CollocationConfig,
    CollocationModel,
    ExampleIndex,
    ExampleMemory,
    Lattice,
    NgramModel,
    Ragged,
    VoiceClassifier,
    edit_distance,
    pretrained,
)
from ebmt_torch.components.joint.network import JointConfig, JointModel
from ebmt_torch.components.joint.training import fit_network
from ebmt_torch.ops.ragged import length_mask, positions
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.text.vocabulary import Vocabulary
from gpu.side import DEMO, require_package
from gpu.verdicts import AsGood, Close, Same

_LONGEST = 60  # tokens


def _ids(side):
    """Both sides of the demo corpus as ids, its held-out pairs likewise, and the largest id."""
    parts = side.corpus(DEMO, "train", side.sizes.pairs), side.corpus(DEMO, "dev", side.sizes.lines)
    texts = [
        [re.findall(r"[a-z]+|\S", line.lower())[:_LONGEST] for line in lines]
        for part in parts
        for lines in (part.sources, part.targets)
    ]
    vocabulary = Vocabulary(word for lines in texts for words in lines for word in words)
    ids = [Ragged.from_lists(list(map(vocabulary.encode, x)), side.device) for x in texts]
    return ids[:2], ids[2:], len(vocabulary)


def viterbi(side):
    batch, length, tags = side.sizes.lines * 4, 60, 9
    crf = CRF(tags).to(side.device)
    for parameter in crf.parameters():
        parameter.data = side.random(*parameter.shape)
    emissions = side.random(batch, length, tags).requires_grad_()
    mask = positions(length, emissions) <= positions(batch, emissions)[:, None] % length
    paths = side.timed("Viterbi", lambda: crf.decode(emissions, mask), batch)

    def marginals():
        return torch.autograd.grad(crf.log_partition(emissions, mask).sum(), emissions)[0]

    gradient = side.timed("CRF: forward and backward", marginals, batch)
    return {"best paths": Same(paths.tolist(), 0.999), "gradient": Close(gradient)}


def voice_classifier(side):
    """On made-up features, as real ones need Sudachi. A row's label follows its first two."""
    keys = (side.random(side.sizes.pairs, 20).abs() * 300).long()
    features, labels = Ragged.from_mask(keys, keys >= 0), keys[:, :2].amin(1) % 3
    classifier = VoiceClassifier().to(side.device)
    with side.stage("voice classifier: training", len(labels)):
        classifier.fit(features, labels)
    return {"probabilities": Close(classifier(features).exp(), 5e-2)}


def collocations(side):
    (source, _), (held_out, _), size = _ids(side)
    model = CollocationModel(CollocationConfig()).to(side.device)
    with side.stage("collocations: training", len(source)):
        model.fit(source, size)
    strengths = model(held_out.padded(), held_out.lengths)
    return {"each sentence's strength": Close(strengths.sum((1, 2)), 5e-2)}


def aligner(side):
    pairs, held_out, _ = _ids(side)
    model = Aligner().to(side.device)
    with side.stage("aligner: training", len(pairs[0])):
        model.fit(*pairs)
    with side.stage("aligner: links", len(pairs[0])):
        links = model.align(*pairs)
    return {"links": Same(links.tolist()), "likelihoods": Close(model(*held_out), 1e-2)}


def language_model(side):
    (_, target), _, size = _ids(side)
    model = NgramModel().to(side.device)
    with side.stage("language model: training", len(target)):
        model.fit(target, 5, size)
    scores = side.timed("language model: scores", lambda: model(target), len(target))
    return {"scores": Close(scores)}


@torch.no_grad()
def joint_model(side):
    pairs, (source, target), _ = _ids(side)

    def diagonal(source, target):
        """Stands in for the aligner, so that this check fails only for the network's own faults."""
        ratio = (source.lengths / target.lengths)[target.owner]
        return target.with_values((target.rank * ratio).long())

    model = JointModel(JointConfig(epochs=2)).to(side.device)
    with side.stage("joint model: training", len(pairs[0])):
        fit_network(model, *pairs, diagonal)
    scores = model(source, positions(len(source), source.values), target, diagonal(source, target))
    return {"log score of a held-out word": AsGood(float(scores.sum() / len(target.values)), 0.15)}


def retrieval(side):
    corpus = side.corpus(DEMO, "train", side.sizes.pairs)
    lines = side.corpus(DEMO, "test", side.sizes.lines).sources
    pairs = list(zip(corpus.sources, corpus.targets, strict=True))
    memory = ExampleMemory(pairs, "en", "zh", side.device)
    found = side.timed("retrieval: the ten nearest", lambda: memory.search(lines, 10), len(lines))
    return {
        "matches": Same([[x.match for x in row] for row in found], 1.0),
        "examples": Same([[(x.source, x.target) for x in row] for row in found], 1.0),
    }


def example_index(side):
    (source, _), (held_out, _), _ = _ids(side)
    index = ExampleIndex().to(side.device)
    index.fit(source.padded(), mask=length_mask(source.lengths, source.width))
    ids, mask = held_out.padded(), length_mask(held_out.lengths, held_out.width)
    results = {}
    for method in METHODS:
        search = partial(index.search, ids, 3, mask=mask, method=method)
        _, rows = side.timed(f"`ExampleIndex`: {method}", search, len(ids))
        results[method] = Same(rows.tolist(), 0.95)
    return results


def lattices(side):
    scores = side.random(side.sizes.lines, 30, 8).requires_grad_()  # [sentences, slots, choices]
    labels = positions(8, scores).expand_as(scores)
    lattice = Lattice.from_confusion_network(scores, labels)
    _, paths = side.timed("`Lattice`: five best", lambda: lattice.kbest(5), len(scores))
    with side.stage("`Lattice`: log partition and its gradient", len(scores)):
        lattice.log_partition().sum().backward()
    return {"best paths": Same(paths.tolist()), "gradient": Close(scores.grad)}


def soft_edit_distance(side):
    costs = side.random(side.sizes.lines, 20, 24).abs().requires_grad_()
    with side.stage("edit distance and its gradient", len(costs)):
        distances = edit_distance(costs, temperature=0.1)
        distances.sum().backward()
    return {"distances": Close(distances), "gradient": Close(costs.grad)}


def shipped_clauses(side):
    require_package("rjieba")
    lines = side.corpus(DEMO, "test", side.sizes.lines).targets
    lines = [f"他说{line}的时候，我昨天买的书丢了。" for line in lines]
    model = side.placed(pretrained("clauses", side.device))
    return {"spans": Same(side.timed("shipped clauses", lambda: model.find(lines), len(lines)))}


CHECKS = (
    *(viterbi, voice_classifier, collocations, aligner, language_model, joint_model, retrieval),
    *(example_index, lattices, soft_edit_distance, shipped_clauses),
)
