"""Training `model=voice`, on labelled sentences or on a Japanese-Chinese corpus.

The model says whether a Japanese sentence is passive, potential or other. A labelled file has a
sentence and its voice on each line. In a parallel corpus, the voice is guessed from the Chinese.

The *potential* voice says that something can be done. Japanese may mark it as it does the
passive: 食べられる is "is eaten" or "can eat". `VoiceLabels` is a list of sentences with their
voices, and `weak_labels` guesses those. A `Run` has the data, the device and the cache of
training steps (`stages`).
"""

from ebmt_torch.components.voice.tagger import VoiceConfig, VoiceTagger, voice_labels
from ebmt_torch.components.voice.training import (
    VoiceLabels,
    accuracy,
    cross_validate,
    fit_classifier,
    parse_ahead,
    weak_labels,
)
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.results import Results, ratio_results
from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.guessing import guess_language
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.language_codes import is_chinese
from ebmt_torch.training.run import Run, Trained


def _labels_in(corpus: Corpus) -> VoiceLabels:
    """Reads a corpus whose targets are the voices of its sources."""
    rows = (
        (number, [text, voice])
        for number, text, voice in zip(
            corpus.line_numbers, corpus.sources, corpus.targets, strict=True
        )
    )
    return voice_labels(rows, corpus.name)


def _read_set(part: str, run: Run) -> VoiceLabels:
    """Reads the "dev" or the "test" set. It is empty if none is given."""
    return _labels_in(run.data.required(part)) if run.data.has(part) else []


def _results(model: VoiceTagger, labelled: VoiceLabels) -> Results:
    """Gives the accuracy. Each item names its true voice, so that a report can group by that."""
    outputs = model.predict([text for text, _ in labelled])
    rows = []
    for (text, voice), output in zip(labelled, outputs, strict=True):
        predicted = output.split("\t")[0]
        rows.append((text, predicted, voice, 100 if predicted == voice else 0, 1))
    results = ratio_results("accuracy", rows)
    for item in results.items:
        item["voice"] = item["references"][0]
    return results


def train_voice(config: VoiceConfig, run: Run) -> Trained:
    if not run.data.has("train"):
        raise EbmtError("model=voice needs data.train: labelled sentences, or a parallel corpus")
    data = run.data
    stages = run.stages
    with run.device:
        model = VoiceTagger(config, TextConfig(LanguageConfig("ja"), LanguageConfig("zh")))
    prepare_encoders(model, run.seed)
    if data.config.parses:
        model.use_parses(data.config.parses, data.encoding)
    corpus = data.required("train")
    is_parallel = is_chinese(guess_language(corpus.targets))
    labelled = weak_labels(model, corpus, stages) if is_parallel else _labels_in(corpus)
    dev = _read_set("dev", run)
    test = _read_set("test", run)

    parse_ahead(model, [text for text, _ in labelled], stages)
    score = 0.0 if dev else cross_validate(model, labelled, stages)
    fit_classifier(model, labelled, stages)
    results = _results(model, test) if test else None
    if dev:
        return Trained(model, "dev accuracy", accuracy(model, dev), results)
    metric = "cross-validated accuracy"
    if is_parallel:
        metric += " on guessed labels"
    return Trained(model, metric, score, results)
