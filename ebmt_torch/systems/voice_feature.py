"""Voice as features of a forest: each rule's three columns, read by the input's voice."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import torch
from torch import Tensor, nn

from ebmt_torch.errors import require_choice
from ebmt_torch.models.rules import VOICE_COLUMNS
from ebmt_torch.models.voice import OTHER, VOICES, VoiceClassifier, VoiceEvidence
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.search.forest import Forest
from ebmt_torch.systems.voice import VoiceConfig, VoiceTagger
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import feature_keys
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import within
from ebmt_torch.text.voice_features import (
    all_features,
    chinese_marks,
    dependent_features,
    root_features,
)

_WORD_FEATURES = ("passive_words", "potential_words")
VOICE_WEIGHTS = dict.fromkeys(VOICE_COLUMNS, 0.3) | dict.fromkeys(_WORD_FEATURES, 2.5)
_MARKING_L2 = 2.0
_MOST_REWARD = 1.0  # any more, and it pays to write a marker twice


@dataclass
class VoiceFeatureConfig:
    # hard: as published, the column of the input's likeliest voice, on rules with gaps.
    # soft: the columns mixed by the input's probabilities, on all rules.
    mode: str = "soft"
    words: bool = True  # also predict whether the Chinese marks the voice, with 被, 能 and the like
    classifier: VoiceConfig = field(default_factory=VoiceConfig)

    def __post_init__(self) -> None:
        require_choice("voice.mode", self.mode, ("soft", "hard", "off"))


def plain_text(sentence: Sentence) -> str:
    return "".join(sentence.surfaces).replace(" ", "")


class VoiceFeature(Resizable):
    def __init__(self, config: VoiceFeatureConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.tagger = VoiceTagger(config.classifier, text)
        # Chinese leaves half of the passives unmarked, so a second classifier says which.
        self.marking = VoiceClassifier()
        self.markers: Tensor = nn.Buffer(torch.zeros(0, 2, dtype=torch.bool))  # by target word

    def _marking_keys(self, sentences: Sequence[Sentence]) -> Ragged:
        frames = self.tagger.frames(list(map(plain_text, sentences)))
        rows = [
            [*(all_features(frame, "full") if frame else []), *dict.fromkeys(sentence.words)]
            for frame, sentence in zip(frames, sentences, strict=True)
        ]
        return feature_keys(rows, self.markers.device)

    def forward(self, forest: Forest, sentences: Sequence[Sentence]) -> Forest:
        voices: Tensor = self.tagger([plain_text(sentence) for sentence in sentences])
        if self.config.mode == "hard":
            voices = (voices.argmax(1, keepdim=True) == positions(len(VOICES), voices)).float()
        labels = forest.labels
        columns = forest.label.new_tensor([labels.names.index(name) for name in VOICE_COLUMNS])
        # Most rules are (0, 0, 1). Taking that away leaves a feature that does not count rules.
        table = labels.features.index_select(1, columns)
        table = table - table.sum(1, keepdim=True) * (positions(len(VOICES), table) == OTHER)
        mixed = table * take(voices, forest.label_sentences())
        features = labels.features.index_copy(1, columns, mixed.to(labels.features.dtype))
        forest = replace(forest, labels=replace(labels, features=features))
        if not self.markers.any():
            return forest
        marked = self.marking(self._marking_keys(sentences))
        odds = (marked - marked[:, OTHER, None]).clamp(max=_MOST_REWARD)  # given each voice
        rewards = (voices * odds)[:, :OTHER]

        def marks(queries: Tensor) -> dict[str, Tensor]:
            sentence, word = unpack(queries)
            word = within(word, len(self.markers))
            columns = (rewards[sentence] * self.markers[word]).T
            return dict(zip(_WORD_FEATURES, columns, strict=True))

        return forest.with_word_features(marks)

    @torch.no_grad()
    def fit(
        self, sentences: Sequence[Sentence], targets: Ragged, words: Sequence[str]
    ) -> VoiceEvidence:
        """With a trained classifier: learn when the target marks voice, and read the corpus."""
        texts = [plain_text(sentence) for sentence in sentences]
        voice = self.tagger(texts).argmax(1)
        rows = where_true(voice != OTHER)
        if self.config.words and len(rows):
            self.markers = self.markers.new_tensor(list(map(chinese_marks, words)))
            marks = segment_sum(self.markers[targets.values].long(), targets.owner, len(targets))
            own = voice[rows]  # if only the other voice is marked, the classifier was wrong
            others = (1 - own).masked_fill(marks[rows, 1 - own] == 0, OTHER)
            labels = torch.where(marks[rows, own] > 0, own, others)
            keys = self._marking_keys([sentences[row] for row in rows.tolist()])
            self.marking.fit(keys, labels, _MARKING_L2)
        return self._evidence(sentences, texts)

    def _evidence(self, sentences: Sequence[Sentence], texts: Sequence[str]) -> VoiceEvidence:
        feature_set, classifier = self.config.classifier.features, self.tagger.classifier
        offsets = [0, *accumulate(map(len, sentences))]
        roots: list[list[str]] = []
        predicates, dependents, places = [], [], []
        for sentence, frame, offset in zip(
            sentences, self.tagger.frames(texts), offsets, strict=False
        ):
            if frame is None:
                predicates.append((0, 0))
                roots.append([])
                continue
            ends = list(accumulate(len(surface.replace(" ", "")) for surface in sentence.surfaces))
            first, last = (
                bisect_right(ends, frame.root[0].start),
                bisect_left(ends, frame.root[-1].end),
            )
            predicates.append((first, last + 1))
            roots.append(root_features(frame, feature_set))
            for chunk in frame.dependents:
                dependents.append(dependent_features(frame, chunk, feature_set))
                places.append(offset + min(bisect_left(ends, chunk[-1].end), len(ends) - 1))

        device = classifier.bias.device
        spans, token, starts = (
            torch.tensor(values, dtype=torch.long, device=device)
            for values in (predicates, places, offsets)
        )
        root_logits = classifier.evidence(feature_keys(roots, device)) + classifier.bias
        token_logits = segment_sum(
            classifier.evidence(feature_keys(dependents, device)), token, offsets[-1]
        )
        return VoiceEvidence(spans, root_logits, token_logits, starts, self.config.mode == "soft")
