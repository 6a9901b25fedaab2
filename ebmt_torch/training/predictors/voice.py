"""Training `model=voice`, on labelled sentences or on a Japanese-Chinese corpus."""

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
    cells = map(list, zip(corpus.sources, corpus.targets, strict=True))
    return voice_labels(zip(corpus.line_numbers, cells, strict=True), corpus.name)


def _results(model: VoiceTagger, labelled: VoiceLabels) -> Results:
    guesses = (line.split("\t")[0] for line in model.predict([text for text, _ in labelled]))
    pairs = zip(labelled, guesses, strict=True)
    results = ratio_results(
        "accuracy", ((x, guess, y, 100 * (guess == y), 1) for (x, y), guess in pairs)
    )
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
    dev, test = (_labels_in(data.required(x)) if data.has(x) else [] for x in ("dev", "test"))
    parse_ahead(model, [text for text, _ in labelled], stages)
    score = 0.0 if dev else cross_validate(model, labelled, stages)
    fit_classifier(model, labelled, stages)
    results = _results(model, test) if test else None
    if dev:
        return Trained(model, "dev accuracy", accuracy(model, dev), results)
    metric = "cross-validated accuracy" + " on guessed labels" * is_parallel
    return Trained(model, metric, score, results)
