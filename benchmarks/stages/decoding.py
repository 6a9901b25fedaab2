"""The hybrid from an empty cache, and its decoder beside the phrase-based one of sil-thot."""

import shutil
import tempfile
from pathlib import Path

import machine
from common import Task, compare, peak_gigabytes, preset, row, timed
from machine.corpora import DictionaryTextCorpus, MemoryText, TextRow
from machine.translation.thot import ThotSmtModel, ThotSmtModelTrainer

import ebmt_torch


class UntunedTrainer(ThotSmtModelTrainer):
    """Only its decoder's speed is wanted, and tuning does not change that."""

    def _tune_translation_model(self, *_):
        pass

    def _train_tune_corpus(self, *_):
        pass


def with_thot(model, task):
    def words(language, lines):
        return [" ".join(language.tokenize(line).surfaces).lower() for line in lines]

    train, languages = (
        task.test("train"),
        (model.foundation.source_language, model.foundation.target_language),
    )
    source, target = (
        DictionaryTextCorpus(MemoryText("a", [TextRow("a", n, [x]) for n, x in enumerate(lines)]))
        for lines in map(words, languages, (train.sources, train.targets))
    )
    with tempfile.TemporaryDirectory() as folder:
        empty = Path(machine.__path__[0]) / "jobs" / "thot" / "thot-new-model"
        config = shutil.copytree(empty, Path(folder) / "model") / "smt.cfg"
        with UntunedTrainer("fast_align", source.align_rows(target), config) as trainer:
            trainer.train()
            trainer.save()
        with ThotSmtModel("fast_align", config) as peer:
            # Its own decoder alone, without the word links that its wrapper adds.
            decode = peer._get_decoder().translate_batch
            found, seconds = timed(decode, words(languages[0], task.test().sources))
            return ["".join(each.target) for each in found], seconds


def run(options):
    task = Task(options.data / "tatoeba-en-zh", options.device)
    if options.checkpoint:
        model = ebmt_torch.load(options.checkpoint, options.device)
    else:
        trained, seconds = timed(
            lambda: task.train(preset("hybrid", "trees.parser=off"), cache=False)
        )
        row("train and tune", "", f"{seconds:.0f} s", "", "", f"{peak_gigabytes():.1f} GB")
        model = trained.model
    sources = task.test().sources
    (lines, ours), (other, theirs) = timed(model.translate, sources), with_thot(model, task)
    quality = f"{len(sources) / ours:.0f} / {len(sources) / theirs:.0f} sentences/s"
    quality += f"; BLEU {task.bleu(lines):.2f} / {task.bleu(other):.2f}"
    compare("decoding", "sil-thot", ours, theirs, quality)
