"""Training the voice classifier: from labels, or from labels guessed from a parallel corpus."""

import logging
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.models.voice import OTHER, VOICES, VoiceEvidence
from ebmt_torch.ops.ragged import positions, where_true
from ebmt_torch.systems.voice import VoiceTagger, read_voice_labels
from ebmt_torch.systems.voice_feature import VoiceFeature, plain_text
from ebmt_torch.text.bitext import Bitext
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.frames import GinzaFrames, compact
from ebmt_torch.text.voice_features import weak_label
from ebmt_torch.training.data import Data
from ebmt_torch.training.stages import Stages

logger = logging.getLogger(__name__)

Labelled = Sequence[tuple[str, str]]
_FOLDS = 5


def parse_ahead(tagger: VoiceTagger, lines: Sequence[str], stages: Stages) -> None:
    """Run the slow parser through the stage cache."""
    texts = [text for text in dict.fromkeys(map(compact, lines)) if text not in tagger.parses]
    if texts and tagger.config.parser == "ginza":
        with tagger.classifier.bias.device:
            frames = GinzaFrames()
        stages.fit("parses", frames, texts)
        tagger.parses.update(zip(texts, frames.rows.tolist(), strict=True))


def weak_labels(tagger: VoiceTagger, corpus: Corpus, stages: Stages) -> Labelled:
    parse_ahead(tagger, corpus.sources, stages)
    columns = corpus.sources, tagger.frames(corpus.sources), corpus.references
    guesses = [
        (text, frame and weak_label(frame, targets))
        for text, frame, targets in zip(*columns, strict=True)
    ]
    labelled = [(text, label) for text, label in guesses if isinstance(label, str)]
    logger.info("Voice labels guessed from the corpus: %s", dict(Counter(x for _, x in labelled)))
    return labelled


def _labels(tagger: VoiceTagger, labelled: Labelled) -> Tensor:
    ids = [VOICES.index(label) for _, label in labelled]
    return torch.tensor(ids, dtype=torch.long, device=tagger.classifier.bias.device)


def fit_classifier(tagger: VoiceTagger, labelled: Labelled, stages: Stages) -> None:
    texts, config = [text for text, _ in labelled], tagger.config
    parse_ahead(tagger, texts, stages)
    keys, labels = tagger.keys(tagger.frames(texts)), _labels(tagger, labelled)
    rows = where_true(keys.lengths > 0)
    stages.fit(
        "voice classifier", tagger.classifier, keys[rows], labels[rows], config.l2, config.balance
    )


@torch.no_grad()
def accuracy(tagger: VoiceTagger, labelled: Labelled) -> float:
    predicted = tagger([text for text, _ in labelled]).argmax(1)
    return 100 * float((predicted == _labels(tagger, labelled)).float().mean())


def cross_validate(tagger: VoiceTagger, labelled: Labelled) -> float:
    """The accuracy over five folds. Leaves the classifier fitted on the last."""
    keys, labels = (
        tagger.keys(tagger.frames([text for text, _ in labelled])),
        _labels(tagger, labelled),
    )
    fold, predicted = positions(len(labels), labels) % _FOLDS, torch.full_like(labels, OTHER)
    for number in range(_FOLDS):
        rest, held = (
            where_true((keys.lengths > 0) & mask) for mask in (fold != number, fold == number)
        )
        tagger.classifier.fit(keys[rest], labels[rest], tagger.config.l2, tagger.config.balance)
        predicted[held] = tagger.classifier(keys[held]).argmax(1)
    return 100 * float((predicted == labels).float().mean())


def fit_voice(
    voice: VoiceFeature, bitext: Bitext, corpus: Corpus, data: Data, stages: Stages
) -> VoiceEvidence:
    if data.config.parses:
        voice.tagger.use_parses(data.config.parses, data.encoding)
    corpus = corpus.select(bitext.rows.tolist())
    sentences = [bitext.source_language.tokenize(line) for line in corpus.sources]
    parse_ahead(voice.tagger, [plain_text(sentence) for sentence in sentences], stages)
    if data.config.voices:
        labelled: Labelled = read_voice_labels(data.config.voices, data.encoding)
    else:
        labelled = weak_labels(voice.tagger, corpus, stages)
    fit_classifier(voice.tagger, labelled, stages)
    return voice.fit(sentences, bitext.target.rows, bitext.target_language.vocabulary.words)
