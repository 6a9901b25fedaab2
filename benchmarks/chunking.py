"""CoNLL-2000 chunking by `model=tagger` and by CRFsuite, with the same features and penalty.

Both times include making the features. Both train for at most 200 steps of L-BFGS.
"""

import tempfile
import time
from pathlib import Path

import pycrfsuite
import torch
from common import header, parser, row

from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.tagged import chunks_of, read_tagged, span_scores
from ebmt_torch.io.formats.templates import Templates
from ebmt_torch.systems.predictors.tagger import ColumnTagger, TaggerConfig, window_templates
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig

TEMPLATES = window_templates(columns=2)
UNIGRAMS = Templates.parse(TEMPLATES).unigrams


def ours(train, _folder):
    tags = sorted({tag for sentence in train.tags for tag in sentence})
    text = TextConfig(LanguageConfig(), LanguageConfig())
    model = ColumnTagger(TaggerConfig(templates=TEMPLATES, tags=tags), text)
    model.fit(train)
    return model.tag


def features(table):
    margin = [["", ""]] * 2
    rows = [*margin, *table, *margin]
    return [
        [
            f"{number} " + " ".join([rows[place + offset][column] for offset, column in cells])
            for number, cells in enumerate(UNIGRAMS.values())
        ]
        for place in range(2, len(table) + 2)
    ]


def crfsuite(train, folder):
    config = TaggerConfig()
    trainer = pycrfsuite.Trainer(verbose=False)
    trainer.set_params({"c2": config.l2, "max_iterations": config.steps})
    for table, tags in zip(train.tables, train.tags, strict=True):
        trainer.append(features(table), tags)
    path = str(Path(folder, "model"))
    trainer.train(path)
    tagger = pycrfsuite.Tagger()
    tagger.open(path)
    return lambda tables: [tagger.tag(features(table)) for table in tables]


def main():
    folder = parser(__doc__).parse_args().data / "conll2000"
    torch.set_num_threads(1)
    train, test = (read_tagged(read_lines(folder / x), x, 2) for x in ("train.txt", "test.txt"))
    truth = list(map(chunks_of, test.tags))
    header("tagger", "chunk F", "CPU seconds to train", "to tag")
    for name, fit in {"`model=tagger`": ours, "CRFsuite": crfsuite}.items():
        with tempfile.TemporaryDirectory() as scratch:
            start = time.process_time()
            tag = fit(train, scratch)
            trained = time.process_time()
            found = list(map(chunks_of, tag(test.tables)))
            tagged = time.process_time()
        _, _, score = span_scores(found, truth)
        row(name, f"{score:.2f}", f"{trained - start:.1f}", f"{tagged - trained:.2f}")


if __name__ == "__main__":
    main()
