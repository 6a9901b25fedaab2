"""Our 5-gram model beside KenLM, which reads our ARPA file. Both start from strings."""

import math
import tempfile
from pathlib import Path

import kenlm
from common import best_of, compare

from ebmt_torch import NgramModel
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.formats.arpa import write_arpa
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.learner import learn_text


def run(options):
    device, folder = choose_device(options.device), options.data / "tatoeba-en-zh"
    language, model = Language(LanguageConfig("zh")).to(device), NgramModel().to(device)
    train = learn_text(language, read_corpus(folder / "train.tsv").targets, 1000)
    model.fit(train, 5, len(language.vocabulary))
    with tempfile.TemporaryDirectory() as scratch:
        write_arpa(model.to_arpa(language.vocabulary.words), Path(scratch) / "lm.arpa")
        peer = kenlm.Model(str(Path(scratch) / "lm.arpa"))

    test = [language.tokenize(line) for line in read_corpus(folder / "test.tsv").targets]
    texts = [" ".join(sentence.words) for sentence in test]
    theirs = [score * math.log(10) for text in texts for score, *_ in peer.full_scores(text)]
    ours = model.word_scores(language.encode(test)).values.tolist()
    worst = max(abs(a - b) for a, b in zip(ours, theirs, strict=True))

    def score(lines):
        ids = Ragged.from_lists([language.vocabulary.encode(x.split()) for x in lines], device)
        return model(ids).tolist()

    our_time = best_of(5, score, texts * 50)[1]
    their_time = best_of(5, lambda: [peer.score(text) for text in texts * 50])[1]
    compare("LM scoring", "KenLM", our_time, their_time, f"scores within {worst:.0e}")
