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


def train_voice(config: VoiceConfig, run: Run) -> Trained:
    if not run.data.has("train"):
        raise EbmtError("model=voice needs data.train: labelled sentences, or a parallel corpus")
    data, stages = run.data, run.stages
    with run.device:
        model = VoiceTagger(config, TextConfig(LanguageConfig("ja"), LanguageConfig("zh")))
    prepare_encoders(model, run.seed)
    if data.config.parses:
        model.use_parses(data.config.parses, data.encoding)
    corpus = data.required("train")
    is_parallel = is_chinese(guess_language(corpus.targets))
    labelled = weak_labels(model, corpus, stages) if is_parallel else _labels_in(corpus)
    if data.has("dev"):
        dev = _labels_in(data.required("dev"))
        fit_classifier(model, labelled, stages)
        return Trained(model, "dev accuracy", accuracy(model, dev))
    parse_ahead(model, [text for text, _ in labelled], stages)
    score = cross_validate(model, labelled, stages)
    fit_classifier(model, labelled, stages)
    return Trained(model, "cross-validated accuracy" + " on guessed labels" * is_parallel, score)
