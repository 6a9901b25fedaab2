"""The clause paper's Table 6, and the CRF beside CRFsuite and pytorch-crf."""

import tempfile
from dataclasses import replace

import pycrfsuite
import torch
import torchcrf
from common import header, parser, preset, row, timed

from ebmt_torch import CRF
from ebmt_torch.systems.clause_finder import ClauseFinder
from ebmt_torch.systems.registry import choose_device
from ebmt_torch.text.clause_features import TEMPLATES, feature_table
from ebmt_torch.text.clause_labels import Labelled, read_labelled, retokenize
from ebmt_torch.text.files import read_lines
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.tagged import span_scores, spans_of, tags_of


def with_clauses(labelled):
    rows = [number for number, spans in enumerate(labelled.spans) if spans]
    return Labelled([labelled.sentences[n] for n in rows], [labelled.spans[n] for n in rows])


def crfsuite(train, test, l2):
    """The paper's features on whole sentences, as our own templates expand them."""

    def items(tokens):
        keys = TEMPLATES["paper"].expand([feature_table(tokens, "paper")], "cpu")
        return [list(map(str, token)) for token in keys.tolist()]

    trainer, tagger = pycrfsuite.Trainer(verbose=False), pycrfsuite.Tagger()
    for tokens, spans in zip(train.sentences, train.spans, strict=True):
        trainer.append(items(tokens), tags_of(spans, len(tokens)))
    every = {"feature.possible_states": True, "feature.possible_transitions": True}
    trainer.set_params({"c2": l2, **every})
    with tempfile.TemporaryDirectory() as folder:
        trainer.train(f"{folder}/model")
        tagger.open(f"{folder}/model")
    return [spans_of(tagger.tag(items(tokens))) for tokens in test.sentences]


def accuracy(folder, device):
    train, test = (read_labelled(read_lines(folder / x), x)[0] for x in ("train.tsv", "test.tsv"))

    def fitted(config, labelled):
        finder = ClauseFinder(config).to(device)
        finder.fit(labelled)
        return finder

    def report(title, found, labelled):
        row(title, *(f"{score:.1f}" for score in span_scores(found, labelled.spans)))

    header("tagger", "precision", "recall", "F")
    paper, only = replace(preset("clauses_paper"), repair=False), with_clauses(test)
    report(
        "paper, clause sentences only",
        fitted(paper, with_clauses(train)).find(only.sentences),
        only,
    )
    mixed = fitted(paper, train)
    report("paper, mixed", mixed.find(test.sentences), test)
    mixed.config = replace(paper, repair=True)
    report("paper, mixed, with repairs", mixed.find(test.sentences), test)
    whole = fitted(replace(paper, units=False, steps=400), train)
    report("paper's features, whole sentences", whole.find(test.sentences), test)
    report("the same in CRFsuite", crfsuite(train, test, paper.l2), test)
    found = fitted(preset("clauses"), train).find(test.sentences)
    report("ours", found, test)
    ends = [[[(0, end) for _, end in spans] for spans in side] for side in (found, test.spans)]
    report("ours, right edges alone", ends[0], replace(test, spans=ends[1]))
    half = Labelled(train.sentences[::2], train.spans[::2])
    report("ours, from half the data", fitted(preset("clauses"), half).find(test.sentences), test)
    train, test = (retokenize(x, Language(LanguageConfig("zh"))) for x in (train, test))
    report("ours, from raw text", fitted(preset("clauses"), train).find(test.sentences), test)


def speed(device):
    header("Viterbi, batch 256, 20 to 60 words", "times as fast as pytorch-crf")
    for tags in (3, 9):
        ours, peer = CRF(tags).to(device), torchcrf.CRF(tags, batch_first=True).to(device)
        ours.load_state_dict(peer.state_dict(), strict=False)
        emissions = torch.randn(256, 60, tags, device=device)
        mask = (torch.arange(60) < torch.randint(20, 61, (256, 1))).to(device)
        with torch.no_grad():
            times = [
                min(timed(decode, emissions, mask)[1] for _ in range(20))
                for decode in (lambda *x, crf=ours: crf.decode(*x).cpu(), peer.decode)
            ]
        row(f"{tags} tags", f"{times[1] / times[0]:.1f}")


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    speed(choose_device(options.device))
    accuracy(options.data / "clauses-zh", choose_device(options.device))
