"""Viterbi on 256 rows of 20 to 60 words, and training on the clause paper's features."""

import tempfile

import pycrfsuite
import torch
import torchcrf
from common import best_of, compare, timed

from ebmt_torch import CRF
from ebmt_torch.components.clauses.features import TEMPLATES, feature_table
from ebmt_torch.components.clauses.labels import read_labelled
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.tagged import span_scores, spans_of, tags_of
from ebmt_torch.models.tagging.feature_crf import FeatureCrf
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.ragged import Ragged

TAGS, L2, STEPS = "OBI", 1.0, 300


def viterbi(tags, device):
    ours, peer = CRF(tags).to(device), torchcrf.CRF(tags, batch_first=True).to(device)
    ours.load_state_dict(peer.state_dict(), strict=False)
    emissions = torch.randn(256, 60, tags, device=device)
    mask = (torch.arange(60) < torch.randint(20, 61, (256, 1))).to(device)
    with torch.no_grad():
        (found, our_time), (paths, their_time) = (
            best_of(30, decode, emissions, mask) for decode in (ours.decode, peer.decode)
        )
    same = sum(a == b for a, b in zip(Ragged.from_mask(found, mask).tolist(), paths, strict=True))
    compare(f"Viterbi, {tags} tags", "pytorch-crf", our_time, their_time, f"{same} of 256 equal")


def features(labelled, device):
    tables = [feature_table(tokens, "paper") for tokens in labelled.sentences]
    return TEMPLATES["paper"].expand(tables, device)


def with_crfsuite(train, tags, test):
    def items(labelled):
        tokens = iter(features(labelled, "cpu").tolist())
        return [[list(map(str, next(tokens))) for _ in words] for words in labelled.sentences]

    trainer, tagger = pycrfsuite.Trainer(verbose=False), pycrfsuite.Tagger()
    for pair in zip(items(train), tags, strict=True):
        trainer.append(*pair)
    every = {"feature.possible_states": True, "feature.possible_transitions": True}
    trainer.set_params({"c2": L2, **every})
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(trainer.train, f"{folder}/model")[1]
        tagger.open(f"{folder}/model")
    return list(map(tagger.tag, items(test))), seconds


def with_ours(train, tags, test, device):
    model = FeatureCrf(CRF(len(TAGS))).to(device)
    gold = Ragged.from_lists([list(map(TAGS.index, row)) for row in tags], device)
    seconds = timed(model.fit, features(train, device), gold, L2, STEPS)[1]
    lengths = gold.values.new_tensor(list(map(len, test.sentences)))
    paths = model.crf.decode(*model(features(test, device), lengths)).tolist()
    return [[TAGS[tag] for tag in path if tag >= 0] for path in paths], seconds


def run(options):
    device, folder = choose_device(options.device), options.data / "clauses-zh"
    for count in (3, 9, 25):
        viterbi(count, device)
    if not folder.exists():
        return
    train, test = (read_labelled(read_lines(folder / x), x)[0] for x in ("train.tsv", "test.tsv"))
    tags = list(map(tags_of, train.spans, map(len, train.sentences)))
    results = with_ours(train, tags, test, device), with_crfsuite(train, tags, test)
    scores = (span_scores(list(map(spans_of, found)), test.spans)[2] for found, _ in results)
    quality = "F {:.1f} / {:.1f}".format(*scores)
    compare("CRF training", "CRFsuite", results[0][1], results[1][1], quality)
