"""Voice as features of a forest: each rule's three columns, read by the input's voice."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import torch
from torch import Tensor, nn

from ebmt_torch.errors import require_choice
from ebmt_torch.models.rules import VOICE_COLUMNS
from ebmt_torch.models.voice import OTHER, VOICES, VoiceEvidence
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.search.forest import Forest
from ebmt_torch.systems.voice import VoiceConfig, VoiceTagger
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import feature_keys
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.voice_features import dependent_features, root_features

_WORD_FEATURES = tuple(f"{voice}_words" for voice in VOICES)
VOICE_WEIGHTS = dict.fromkeys(VOICE_COLUMNS, 0.3) | dict.fromkeys(_WORD_FEATURES, 1.0)
_PRIOR_SIGHTINGS = 10.0  # keeps a rare word from looking like a marker of voice


@dataclass
class VoiceFeatureConfig:
    # hard: as published, the column of the input's likeliest voice, on rules with gaps.
    # soft: the columns mixed by the input's probabilities, on all rules.
    mode: str = "soft"
    words: bool = True  # also reward the target words that mark the input's voice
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
        # [V, 3]: the log of how much commoner a target word is in sentences of each voice
        self.word_lift = nn.Parameter(torch.zeros(0, len(VOICES)))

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

        def lifts(queries: Tensor) -> dict[str, Tensor]:
            sentence, word = unpack(queries)
            return dict(
                zip(_WORD_FEATURES, (voices[sentence] * self.word_lift[word]).T, strict=True)
            )

        return forest.with_word_features(lifts) if self.config.words else forest

    @torch.no_grad()
    def fit(self, sentences: Sequence[Sentence], targets: Ragged, size: int) -> VoiceEvidence:
        """With a trained classifier: learn the words that mark voice, and read the corpus."""
        texts = [plain_text(sentence) for sentence in sentences]
        voices = self.tagger(texts)
        pair, word = unpack(pack(targets.owner, targets.values).unique())
        seen = segment_sum(voices[pair], word, size)
        expected = seen.sum(1, keepdim=True) * seen.sum(0) / seen.sum()
        self.word_lift = nn.Parameter(
            ((seen + _PRIOR_SIGHTINGS) / (expected + _PRIOR_SIGHTINGS)).log()
        )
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
