"""Voice as features of a forest: each rule's three columns, read by the input's voice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import ChecksCandidates, ReadsAnnotations, ScoresRules
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.components.voice.classifier import OTHER, VOICES, VoiceClassifier
from ebmt_torch.components.voice.evidence import VoiceEvidence, corpus_logits, plain_text
from ebmt_torch.components.voice.features import all_features, chinese_marks, is_denied
from ebmt_torch.components.voice.frames import compact
from ebmt_torch.components.voice.tagger import VoiceConfig, VoiceTagger, read_voice_labels
from ebmt_torch.components.voice.training import (
    fit_classifier,
    parse_ahead,
    weak_labels,
)
from ebmt_torch.components.voice.wanted import (
    UNWANTED_VOICE,
    fault_count,
    is_in_voice,
    marker_rewards,
)
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.search.forest import Forest
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import feature_keys
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import line_steps
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import within

VOICE_COLUMNS = tuple(f"{voice}_rules" for voice in VOICES)
_WORD_FEATURES = ("passive_words", "potential_words")
_MARKING_L2 = 2.0  # the penalty on the weights of the classifier of markers
_MOST_REWARD = 1.0  # any more, and it pays to write a marker twice


@dataclass
class VoiceFeatureConfig:
    """The keys under `model.voice`."""

    # hard: as published, the column of the input's likeliest voice, on rules with gaps.
    # soft: the columns mixed by the input's probabilities, on all rules.
    mode: str = "soft"
    words: bool = True  # also predict whether the Chinese marks the voice, with 被, 能 and the like
    shipped: bool = True  # without labels, use the shipped classifier; or else guess labels
    classifier: VoiceConfig = field(default_factory=VoiceConfig)

    def __post_init__(self) -> None:
        require_choice("voice.mode", self.mode, ("soft", "hard", "off"))


def _steps(training: TrainingSet) -> Iterator[list[Sentence]]:
    return map(training.source_sentences, line_steps(len(training.sources), "Reading voices"))


@register("voice")
class Voice(Component, ScoresRules, ReadsAnnotations, ChecksCandidates):
    """Prefers rules and words that suit the voice of a Japanese input (Wang, Xu, Ming, Chen,
    Zhang).
    """

    Config = VoiceFeatureConfig
    thread_safe = inference_safe = runs_own_stages = True
    weights = dict.fromkeys(VOICE_COLUMNS, 0.3) | dict.fromkeys(_WORD_FEATURES, 2.5)
    learning_rates: ClassVar = {"voice": 4}

    def __init__(self, config: VoiceFeatureConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.is_idle = text.source.code != "ja" or config.mode == "off"
        self.rule_features = () if self.is_idle else VOICE_COLUMNS
        self.tagger = VoiceTagger(
            replace(config.classifier, encoder=None) if self.is_idle else config.classifier, text
        )
        self.evidence = VoiceEvidence(gapless=config.mode == "soft")
        # Chinese leaves half of the passives unmarked, so a second classifier says which.
        self.marking = VoiceClassifier()
        self.markers: Tensor = nn.Buffer(torch.zeros(0, 2, dtype=torch.bool))  # by target word
        self.wanted: int | None = None  # a place in VOICES; it is not saved
        self.doubts = ()

    def want(self, voice: str | None) -> None:
        if voice is None:
            self.wanted = None
            self.doubts = ()
            return
        require_choice("wanted_voice", voice, VOICES)
        if self.is_idle or self.text.target.code != "zh":
            raise EbmtError("wanted_voice needs a Japanese-Chinese model whose voice.mode is on")
        self.wanted = VOICES.index(voice)
        self.doubts = (UNWANTED_VOICE,)

    def check(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if self.wanted is None:
            return {}
        frames = self.tagger.frames(list(map(plain_text, batch.sentences)))
        needs_negation = [bool(frame and is_denied(frame)) for frame in frames]
        counts = []
        for row, ids in zip(candidates.sentence.tolist(), candidates.ids.tolist(), strict=True):
            words = [batch.target_vocabulary[number] for number in ids]
            counts.append(fault_count(self.wanted, words, needs_negation[row]))
        return {UNWANTED_VOICE: candidates.sentence.new_tensor(counts)}

    def allows_stored(self, translation: str, language: Language) -> bool:
        return self.wanted is None or is_in_voice(self.wanted, language.tokenize(translation).words)

    def rule_scorer(self) -> VoiceEvidence:
        return self.evidence

    def use_file(
        self, kind: str, path: str | Path, encoding: str | None, language: Language
    ) -> bool:
        if not self.is_idle:
            (self.tagger.use_parses if kind == "parses" else self.tagger.use_voices)(path, encoding)
        return not self.is_idle

    def fit(self, training: TrainingSet) -> None:
        if self.is_idle:
            return
        tagger = self.tagger
        data = training.data
        stages = training.stages
        if path := training.take_parses():
            tagger.use_parses(path, data.encoding)
        if tagger.config.parser == "ginza":
            parse_ahead(tagger, [plain_text(x) for step in _steps(training) for x in step], stages)
        if data.config.voices:
            fit_classifier(tagger, read_voice_labels(data.config.voices, data.encoding), stages)
        elif self.config.shipped and tagger.config.suits_shipped:
            tagger.use_shipped()
        else:
            guessed = weak_labels(tagger, training.sample.corpus.as_corpus(), stages)
            fit_classifier(tagger, guessed, stages)

        def weigh_corpus() -> None:
            parts = zip(*(corpus_logits(tagger, step) for step in _steps(training)), strict=True)
            predicate, roots, tokens = map(torch.cat, parts)
            self.evidence.store(predicate, roots, tokens, training.aligned.source.offsets)

        basis = tagger, tagger.parses, training.bitext, training.sample_size
        stages.run("voice of rules", self.evidence, weigh_corpus, *basis)
        if self.config.words:
            stages.run("voice markers", self, lambda: self._fit_marking(training.sample), *basis)

    def _fit_marking(self, training: TrainingSet) -> None:
        sentences = training.source_sentences()
        targets = training.target_ids
        voice = self.tagger(list(map(plain_text, sentences))).argmax(1)
        if not len(rows := where_true(voice != OTHER)):
            return
        self.markers = self.markers.new_tensor(list(map(chinese_marks, training.target_vocabulary)))
        keys = self._marking_keys([sentences[row] for row in rows.tolist()])
        self.marking.fit(keys, self._written(voice[rows], targets[rows]), _MARKING_L2)

    def _written(self, voice: Tensor, targets: Ragged) -> Tensor:
        """The voice that each translation marks, for inputs that are passive or potential."""
        markers = self.markers[within(targets.values, len(self.markers))]
        is_marked = segment_sum(markers.long(), targets.owner, len(targets)) > 0
        rows = positions(len(voice), voice)
        other = 1 - voice
        # If only the other voice is marked, the classifier was wrong.
        return torch.where(
            is_marked[rows, voice], voice, other.masked_fill(~is_marked[rows, other], OTHER)
        )

    def of_output(
        self, sentences: Sequence[Sentence], voices: Tensor, targets: Ragged | None = None
    ) -> Tensor:
        """[B, 3]: the voice that the Chinese marks, for inputs whose own is `voices` [B, 3].

        It is read from `targets`, or else predicted. A voice that the user gave is then kept.
        """
        if targets is None and self.wanted is not None:
            return torch.zeros_like(voices) + (positions(len(VOICES), voices) == self.wanted)
        if not len(self.markers):
            return voices
        kinds = positions(len(VOICES), voices)
        if targets is None:
            marked = self.marking(self._marking_keys(sentences)).exp()
            is_given = [compact(plain_text(x)) in self.tagger.given for x in sentences]
            marked = torch.where(kinds.new_tensor(is_given)[:, None] > 0, voices, marked)
        else:
            marked = self._written(voices[:, :OTHER].argmax(1), targets)[:, None] == kinds
        plain = voices[:, OTHER, None]
        return (1 - plain) * marked + plain * (kinds == OTHER)

    def _marking_keys(self, sentences: Sequence[Sentence]) -> Ragged:
        frames = self.tagger.frames(list(map(plain_text, sentences)))
        rows = [
            [*(all_features(frame, "full") if frame else []), *dict.fromkeys(sentence.words)]
            for frame, sentence in zip(frames, sentences, strict=True)
        ]
        return feature_keys(rows, self.markers.device)

    def _voices(self, batch: Batch) -> Tensor:
        """[B, 3]: each input's share of passive, potential and other."""
        voices: Tensor = batch.once(
            self.name, lambda: self.tagger(list(map(plain_text, batch.sentences)))
        )
        if self.config.mode == "hard":
            return (voices.argmax(1, keepdim=True) == positions(len(VOICES), voices)).float()
        return voices

    def adapt_rules(self, batch: Batch, forest: Forest) -> Forest:
        if self.is_idle:
            return forest
        labels = forest.labels
        columns = forest.label.new_tensor([labels.names.index(name) for name in VOICE_COLUMNS])
        # Most rules are (0, 0, 1). Taking that away leaves a feature that does not count rules.
        table = labels.features.index_select(1, columns)
        table = table - table.sum(1, keepdim=True) * (positions(len(VOICES), table) == OTHER)
        mixed = table * take(self._voices(batch), forest.label_sentences())
        features = labels.features.index_copy(1, columns, mixed.to(labels.features.dtype))
        return replace(forest, labels=replace(labels, features=features))

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if self.wanted is not None:
            words = [batch.target_vocabulary[number] for number in word.tolist()]
            columns = marker_rewards(self.wanted, words, batch.is_second_search, word).T
            return dict(zip(_WORD_FEATURES, columns, strict=True))
        if self.is_idle or not self.markers.any():
            return {}
        marked = self.marking(self._marking_keys(batch.sentences))
        odds = (marked - marked[:, OTHER, None]).clamp(max=_MOST_REWARD)  # given each voice
        rewards = (self._voices(batch) * odds)[:, :OTHER]
        columns = (rewards[sentence] * self.markers[within(word, len(self.markers))]).T
        return dict(zip(_WORD_FEATURES, columns, strict=True))
