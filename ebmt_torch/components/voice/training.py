"""Training the voice classifier: from labels, or from labels guessed from a parallel corpus.

The classifier says whether the main predicate of a Japanese sentence is passive, potential or
other. It is logistic regression over sparse features of a *frame*: the predicate's phrase, and the
phrases that depend on it. A `VoiceTagger` holds the classifier, finds the frames, and may have a
pretrained encoder (`encoded`), whose vectors, or *states*, add to the logits.

A *weak* label is a guess. 食べられる may be "is eaten" or "can eat", so it is labelled potential if
its Chinese translation has 能, "can". An *honorific* is a sentence in which the passive's suffix
only shows respect; some are made up, so that the classifier meets them. A *stage* is a step of
training whose result is cached.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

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

VoiceLabels = Sequence[tuple[str, str]]  # each a sentence and the name of its voice
_FOLDS = 5  # of cross-validation
_PASSIVES_PER_HONORIFIC = 6  # one honorific is made up for this many labelled passives


def parse_ahead(tagger: VoiceTagger, lines: Sequence[str], stages: Stages) -> None:
    """Run the slow parser through the stage cache, and give the tagger its frames."""
    distinct_texts = dict.fromkeys(compact(line) for line in lines)
    texts = [text for text in distinct_texts if text not in tagger.parses]
    if texts and tagger.config.parser == "ginza":
        with tagger.classifier.bias.device:
            frames = GinzaFrames()
        stages.fit("parses", frames, texts)
        tagger.parses.update(zip(texts, frames.frames(), strict=True))


def weak_labels(tagger: VoiceTagger, corpus: Corpus, stages: Stages) -> VoiceLabels:
    """The sources whose voice can be guessed from their morphology and their translations."""
    parse_ahead(tagger, corpus.sources, stages)
    frames = tagger.frames(corpus.sources)
    labelled = []
    for text, frame, translations in zip(corpus.sources, frames, corpus.references, strict=True):
        label = weak_label(frame, translations) if frame else None
        if label is not None:
            labelled.append((text, label))
    counts = Counter(label for _, label in labelled)
    logger.info("Voice labels guessed from the corpus: %s", dict(counts))
    return labelled


def _labels(tagger: VoiceTagger, labelled: VoiceLabels) -> Tensor:
    """[N]: each sentence's voice, as its place in VOICES."""
    ids = [VOICES.index(label) for _, label in labelled]
    return torch.tensor(ids, dtype=torch.long, device=tagger.classifier.bias.device)


def _made_up_honorifics(labelled: VoiceLabels, frames: dict[int, CaseFrame]) -> dict[int, str]:
    """Sentences that look passive but only show respect, by the row that each is made from."""
    passive_count = sum(label == "passive" for _, label in labelled)
    wanted_count = passive_count // _PASSIVES_PER_HONORIFIC
    honorifics: dict[int, str] = {}
    for row, frame in frames.items():
        if len(honorifics) == wanted_count:
            break
        text, label = labelled[row]
        made_up = honorific(compact(text), frame) if label == "other" else None
        if made_up:
            honorifics[row] = made_up
    return honorifics


@dataclass(frozen=True)
class _Examples:
    """The labelled sentences that have a frame, and then any that are made up from them."""

    rows: Tensor  # [N]: the labelled sentence that each is, or is made from
    texts: list[str]
    frames: list[CaseFrame]
    keys: Ragged  # [N] rows of features
    labels: Tensor  # [N]
    real_count: int  # how many are not made up

    @staticmethod
    def of(tagger: VoiceTagger, labelled: VoiceLabels) -> "_Examples":
        labels = _labels(tagger, labelled)
        all_frames = tagger.frames([text for text, _ in labelled])
        frame_of_row = {row: frame for row, frame in enumerate(all_frames) if frame}
        rows = list(frame_of_row)
        texts = [compact(labelled[row][0]) for row in rows]
        frames = list(frame_of_row.values())

        # Without an encoder, honorifics cost more passives than they gain.
        honorifics = _made_up_honorifics(labelled, frame_of_row) if tagger.encoded else {}
        honorific_frames = tagger.frames(list(honorifics.values()))
        for (row, text), frame in zip(honorifics.items(), honorific_frames, strict=True):
            if frame:
                rows.append(row)
                texts.append(text)
                frames.append(frame)

        row_tensor = labels.new_tensor(rows)
        return _Examples(
            rows=row_tensor,
            texts=texts,
            frames=frames,
            keys=tagger.classifier.frame_keys(frames),
            labels=labels[row_tensor],
            real_count=len(frame_of_row),
        )

    def states(self, tagger: VoiceTagger, stages: Stages) -> Tensor | None:
        """The encoder's cached states, a row for each example. None if there is no encoder."""
        if tagger.encoded and self.texts:
            return tagger.encoded.states(self.texts, self.frames, stages)
        return None


def _fit(tagger: VoiceTagger, examples: _Examples, states: Tensor | None, rows: Tensor) -> None:
    """Fit the classifier to these rows of the examples, together with the layer over `states`."""
    config = tagger.config
    encoded = tagger.encoded
    keys = examples.keys[rows]
    labels = examples.labels[rows]
    if encoded is None or states is None or not len(rows):
        tagger.classifier.fit_keys(keys, labels, config.l2, config.balance)
        return
    encoded.initialize(states[rows])
    tagger.classifier.fit_keys(
        keys,
        labels,
        config.l2,
        config.balance,
        extra_logits=partial(encoded, states[rows]),
        extra_weights=[encoded.weight],
    )


def fit_classifier(tagger: VoiceTagger, labelled: VoiceLabels, stages: Stages) -> None:
    """Train the tagger, as a cached stage. An encoder learns last, if its settings say so."""
    parse_ahead(tagger, [text for text, _ in labelled], stages)
    examples = _Examples.of(tagger, labelled)
    encoded = tagger.encoded

    def encoder_loss(rows: list[int]) -> Tensor:
        """The loss without the sparse features, which would leave no mistake to learn from."""
        lines = [examples.texts[row] for row in rows]
        frames = [examples.frames[row] for row in rows]
        logits = tagger.encoded_logits(lines, frames)
        return cross_entropy(logits, examples.labels[rows])

    def fit() -> None:
        all_rows = positions(len(examples.rows), examples.rows)
        _fit(tagger, examples, examples.states(tagger, stages), all_rows)
        if encoded:
            lengths = [len(text) for text in examples.texts]
            encoded.encoder.train_through(lengths, encoder_loss, [encoded.weight])

    encoded_texts = examples.texts if encoded else ()  # only with an encoder do they count
    stages.run("voice classifier", tagger, fit, examples.keys, examples.labels, encoded_texts)


@torch.no_grad()
def accuracy(tagger: VoiceTagger, labelled: VoiceLabels) -> float:
    """The percentage of the sentences to which the tagger gives the right voice."""
    predicted = tagger([text for text, _ in labelled]).argmax(1)
    return 100 * float((predicted == _labels(tagger, labelled)).float().mean())


@torch.no_grad()
def cross_validate(tagger: VoiceTagger, labelled: VoiceLabels, stages: Stages) -> float:
    """The accuracy over five folds, with any encoder frozen. It fits a copy of the tagger."""
    labels = _labels(tagger, labelled)
    tagger = deepcopy(tagger)
    examples = _Examples.of(tagger, labelled)
    predicted = torch.full_like(labels, OTHER)  # it stays so for a sentence with no frame
    fold = examples.rows % _FOLDS  # a made-up sentence is in the fold of its original
    states = examples.states(tagger, stages)
    for number in range(_FOLDS):
        _fit(tagger, examples, states, where_true(fold != number))
        held_out = where_true(fold[: examples.real_count] == number)
        logits = tagger.classifier.logits(examples.keys[held_out])
        if tagger.encoded and states is not None and tagger.encoded.weight.numel():
            logits += tagger.encoded(states[held_out])
        predicted[examples.rows[held_out]] = logits.argmax(1)
    return 100 * float((predicted == labels).float().mean())
