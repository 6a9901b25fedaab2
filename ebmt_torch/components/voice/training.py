"""Training the voice classifier: from labels, or from labels guessed from a parallel corpus."""

import logging
from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ebmt_torch.components.voice.classifier import OTHER, VOICES
from ebmt_torch.components.voice.features import CaseFrame, weak_label
from ebmt_torch.components.voice.frames import GinzaFrames, compact
from ebmt_torch.components.voice.honorifics import honorific
from ebmt_torch.components.voice.tagger import VoiceTagger
from ebmt_torch.ops.ragged import Ragged, positions, where_true
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.corpus import Corpus

logger = logging.getLogger(__name__)

VoiceLabels = Sequence[tuple[str, str]]
_FOLDS = 5  # of cross-validation
_PASSIVES_PER_HONORIFIC = 6  # one honorific is made up for this many labelled passives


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


def _made_up(labelled: VoiceLabels, frames: dict[int, CaseFrame]) -> dict[int, str]:
    """Honorifics, by the row that each is made from."""
    plain = (row for row in frames if labelled[row][1] == "other")
    made = ((row, honorific(compact(labelled[row][0]), frames[row])) for row in plain)
    most = sum(label == "passive" for _, label in labelled) // _PASSIVES_PER_HONORIFIC
    return dict(islice(((row, text) for row, text in made if text), most))


@dataclass(frozen=True)
class _Examples:
    """The labelled sentences that have a frame, and then any that are made up from them."""

    rows: Tensor
    texts: list[str]
    frames: list[CaseFrame]
    keys: Ragged
    labels: Tensor
    given: int  # how many are not made up

    @staticmethod
    def of(tagger: VoiceTagger, labelled: VoiceLabels) -> "_Examples":
        labels = _labels(tagger, labelled)
        frames = tagger.frames([text for text, _ in labelled])
        kept = {row: frame for row, frame in enumerate(frames) if frame}
        found = [(row, compact(labelled[row][0]), frame) for row, frame in kept.items()]
        # Without an encoder they cost more passives than they gain.
        made = _made_up(labelled, kept) if tagger.encoded else {}
        for (row, text), frame in zip(made.items(), tagger.frames([*made.values()]), strict=True):
            found += [(row, text, frame)] if frame else []
        rows = labels.new_tensor([x[0] for x in found])
        own = [x[2] for x in found]
        return _Examples(
            rows,
            [x[1] for x in found],
            own,
            tagger.classifier.frame_keys(own),
            labels[rows],
            len(kept),
        )

    def states(self, tagger: VoiceTagger, stages: Stages) -> Tensor | None:
        return (
            tagger.encoded.states(self.texts, self.frames, stages)
            if tagger.encoded and self.texts
            else None
        )


def _fit(tagger: VoiceTagger, examples: _Examples, states: Tensor | None, rows: Tensor) -> None:
    config = tagger.config
    encoded = tagger.encoded
    given = examples.keys[rows], examples.labels[rows], config.l2, config.balance
    if encoded is None or states is None or not len(rows):
        tagger.classifier.fit_beside(*given)
    else:
        encoded.initialize(states[rows])
        tagger.classifier.fit_beside(*given, partial(encoded, states[rows]), [encoded.weight])


def fit_classifier(tagger: VoiceTagger, labelled: VoiceLabels, stages: Stages) -> None:
    parse_ahead(tagger, [text for text, _ in labelled], stages)
    examples = _Examples.of(tagger, labelled)
    encoded = tagger.encoded

    def loss(rows: list[int]) -> Tensor:
        """Without the sparse features, which leave the encoder no mistake to learn from."""
        lines = [examples.texts[x] for x in rows]
        frames = [examples.frames[x] for x in rows]
        logits = tagger.encoded_logits(lines, frames)
        return cross_entropy(logits, examples.labels[rows])

    def fit() -> None:
        everything = positions(len(examples.rows), examples.rows)
        _fit(tagger, examples, examples.states(tagger, stages), everything)
        if encoded:
            encoded.encoder.train_through(list(map(len, examples.texts)), loss, [encoded.weight])

    inputs = examples.keys, examples.labels, examples.texts if encoded else ()
    stages.run("voice classifier", tagger, fit, *inputs)


@torch.no_grad()
def accuracy(tagger: VoiceTagger, labelled: VoiceLabels) -> float:
    predicted = tagger([text for text, _ in labelled]).argmax(1)
    return 100 * float((predicted == _labels(tagger, labelled)).float().mean())


@torch.no_grad()
def cross_validate(tagger: VoiceTagger, labelled: VoiceLabels, stages: Stages) -> float:
    """The accuracy over five folds, with any encoder frozen. It fits a copy of the tagger."""
    tagger, labels = deepcopy(tagger), _labels(tagger, labelled)
    examples = _Examples.of(tagger, labelled)
    predicted = torch.full_like(labels, OTHER)
    fold = examples.rows % _FOLDS
    states = examples.states(tagger, stages)
    for number in range(_FOLDS):
        _fit(tagger, examples, states, where_true(fold != number))
        held = where_true(fold[: examples.given] == number)
        logits = tagger.classifier.logits(examples.keys[held])
        if tagger.encoded and states is not None and tagger.encoded.weight.numel():
            logits += tagger.encoded(states[held])
        predicted[examples.rows[held]] = logits.argmax(1)
    return 100 * float((predicted == labels).float().mean())
