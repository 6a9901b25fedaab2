"""Training the voice classifier: from labels, or from labels guessed from a parallel corpus."""

import logging
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.components.voice.classifier import OTHER, VOICES
from ebmt_torch.components.voice.features import weak_label
from ebmt_torch.components.voice.frames import GinzaFrames, compact
from ebmt_torch.components.voice.tagger import VoiceTagger
from ebmt_torch.ops.ragged import positions, where_true
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.corpus import Corpus

logger = logging.getLogger(__name__)

VoiceLabels = Sequence[tuple[str, str]]
_FOLDS = 5


def parse_ahead(tagger: VoiceTagger, lines: Sequence[str], stages: Stages) -> None:
    """Run the slow parser through the stage cache."""
    texts = [text for text in dict.fromkeys(map(compact, lines)) if text not in tagger.parses]
    if texts and tagger.config.parser == "ginza":
        with tagger.classifier.bias.device:
            frames = GinzaFrames()
        stages.fit("parses", frames, texts)
        tagger.parses.update(zip(texts, frames.rows.tolist(), strict=True))


def weak_labels(tagger: VoiceTagger, corpus: Corpus, stages: Stages) -> VoiceLabels:
    parse_ahead(tagger, corpus.sources, stages)
    columns = corpus.sources, tagger.frames(corpus.sources), corpus.references
    guesses = [
        (text, frame and weak_label(frame, targets))
        for text, frame, targets in zip(*columns, strict=True)
    ]
    labelled = [(text, label) for text, label in guesses if isinstance(label, str)]
    logger.info("Voice labels guessed from the corpus: %s", dict(Counter(x for _, x in labelled)))
    return labelled


def _labels(tagger: VoiceTagger, labelled: VoiceLabels) -> Tensor:
    ids = [VOICES.index(label) for _, label in labelled]
    return torch.tensor(ids, dtype=torch.long, device=tagger.classifier.bias.device)


def fit_classifier(tagger: VoiceTagger, labelled: VoiceLabels, stages: Stages) -> None:
    texts, config = [text for text, _ in labelled], tagger.config
    parse_ahead(tagger, texts, stages)
    keys, labels = tagger.keys(tagger.frames(texts)), _labels(tagger, labelled)
    rows = where_true(keys.lengths > 0)
    stages.fit(
        "voice classifier", tagger.classifier, keys[rows], labels[rows], config.l2, config.balance
    )


@torch.no_grad()
def accuracy(tagger: VoiceTagger, labelled: VoiceLabels) -> float:
    predicted = tagger([text for text, _ in labelled]).argmax(1)
    return 100 * float((predicted == _labels(tagger, labelled)).float().mean())


def cross_validate(tagger: VoiceTagger, labelled: VoiceLabels) -> float:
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
