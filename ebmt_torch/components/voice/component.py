"""The voice of a Japanese input, as features of the rules and words of its translation.

The *voice* of a sentence's main predicate is *passive* (叱られた, "was scolded"), *potential*
(読める, "can read") or *other*. A classifier gives each input a probability, or *share*, for each
of the three. A translation rule has three shares too: their means over the places in the corpus
that it was cut from. Each is multiplied by the input's own share, so a passive input favours rules
that come from passive sentences.

A *marker* is a Chinese word that shows a voice, such as 被 for the passive or 能, "can". A second
classifier says whether the input's translation is likely to need one, and such words are then
rewarded. A user may also ask for a voice, and translations that lack it are then ruled out.

The translator calls a `Voice` at these points:

    in training       `fit` classifies the corpus. Its `rule_scorer` then gives each place of a rule
                      its sentence's probabilities if it covers the predicate, and else (0, 0, 1).
    before a search   `adapt_rules` multiplies the rules' shares by the input's, and `score_words`
                      rewards the markers.
    after a search    `check` counts a fault for each *candidate* translation that lacks a voice
                      that the user asked for by `want`. If the best has one, a *second search*
                      follows. `allows_stored` does the same check for a stored translation.
    for a network     `of_output` gives the voice that a neural network is told to write.

The `tagger` is the first classifier, and `marking` the second. Both read a *frame*: the phrase of
the main predicate, and those that depend on it. A `Forest` is the graph of all translations of a
batch, and its `labels` have the features of its rules. `stages.run(name, module, action, *inputs)`
calls `action` to train the module, or loads it from a cache. B counts sentences.
"""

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

    # `soft` uses the input's three probabilities, on all rules. `hard`, as published, uses only its
    # likeliest voice, and only on rules with gaps. `off` uses no voice.
    mode: str = "soft"
    words: bool = True  # also predict whether the Chinese marks the voice, with 被, 能 and the like
    shipped: bool = True  # without labels, use the shipped classifier; or else guess labels
    classifier: VoiceConfig = field(default_factory=VoiceConfig)

    def __post_init__(self) -> None:
        require_choice("voice.mode", self.mode, ("soft", "hard", "off"))


def _source_batches(training: TrainingSet) -> Iterator[list[Sentence]]:
    """The corpus's source sentences, a batch at a time, with a progress bar."""
    for step in line_steps(len(training.sources), "Reading voices"):
        yield training.source_sentences(step)


def _plain_texts(sentences: Sequence[Sentence]) -> list[str]:
    return [plain_text(sentence) for sentence in sentences]


@register("voice")
class Voice(Component, ScoresRules, ReadsAnnotations, ChecksCandidates):
    """Prefers rules and words that suit the voice of a Japanese input.

    The rules' features are those of Wang, Xu, Ming, Chen and Zhang. The words' features are ours.
    """

    Config = VoiceFeatureConfig
    thread_safe = inference_safe = runs_own_stages = True
    # `passive_rules`, `potential_rules` and `other_rules` are a rule's share of that voice, times
    # the input's. `passive_words` and `potential_words` are the log odds that the input wants a
    # marker, for each one that is written.
    weights = dict.fromkeys(VOICE_COLUMNS, 0.3) | dict.fromkeys(_WORD_FEATURES, 2.5)
    learning_rates: ClassVar = {"voice": 4}  # `tuning.epochs` trains it at 4 times the usual rate

    def __init__(self, config: VoiceFeatureConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.is_idle = text.source.code != "ja" or config.mode == "off"
        self.rule_features = () if self.is_idle else VOICE_COLUMNS
        tagger_config = config.classifier
        if self.is_idle:  # so that no encoder is loaded for nothing
            tagger_config = replace(tagger_config, encoder=None)
        self.tagger = VoiceTagger(tagger_config, text)
        # The tagger's logits for the corpus. With `gapless`, rules without gaps get shares too.
        self.evidence = VoiceEvidence(gapless=config.mode == "soft")
        # Chinese leaves half of the passives unmarked, so a second classifier says which.
        self.marking = VoiceClassifier()
        # [target words, 2]: whether each marks the passive, and whether the potential
        self.markers: Tensor = nn.Buffer(torch.zeros(0, 2, dtype=torch.bool))
        self.wanted: int | None = None  # a place in VOICES; it is not saved
        self.doubts = ()  # the names of the faults that `check` may count

    def want(self, voice: str | None) -> None:
        """Ask for all translations to be in this voice. None takes that back."""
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
        """Count a fault for each candidate that is not in the wanted voice."""
        if self.wanted is None:
            return {}
        frames = self.tagger.frames(_plain_texts(batch.sentences))
        needs_negation = [frame is not None and is_denied(frame) for frame in frames]
        counts = []
        for row, ids in zip(candidates.sentence.tolist(), candidates.ids.tolist(), strict=True):
            words = [batch.target_vocabulary[number] for number in ids]
            counts.append(fault_count(self.wanted, words, needs_negation[row]))
        return {UNWANTED_VOICE: candidates.sentence.new_tensor(counts)}

    def allows_stored(self, translation: str, language: Language) -> bool:
        """Whether a stored translation may be given, as it has any voice that is wanted."""
        return self.wanted is None or is_in_voice(self.wanted, language.tokenize(translation).words)

    def rule_scorer(self) -> VoiceEvidence:
        """What gives the rules their shares, as they are cut from the corpus."""
        return self.evidence

    def use_file(
        self, kind: str, path: str | Path, encoding: str | None, language: Language
    ) -> bool:
        """Read a user's parses or voices of the inputs. Says whether they will be used."""
        if self.is_idle:
            return False
        if kind == "parses":
            self.tagger.use_parses(path, encoding)
        else:
            self.tagger.use_voices(path, encoding)
        return True

    def fit(self, training: TrainingSet) -> None:
        """Get a classifier, run it over the corpus, and learn which inputs get a marker."""
        if self.is_idle:
            return
        self._fit_tagger(training)

        def weigh_corpus() -> None:
            # For each sentence: where its predicate is, that phrase's logits, and the others'.
            parts = [corpus_logits(self.tagger, batch) for batch in _source_batches(training)]
            self.evidence.store(
                predicate=torch.cat([part.predicate for part in parts]),
                root_logits=torch.cat([part.root_logits for part in parts]),
                token_logits=torch.cat([part.token_logits for part in parts]),
                offsets=training.aligned.source.offsets,
            )

        def fit_marking() -> None:
            self._fit_marking(training.sample)

        # Either stage is loaded from the cache, unless one of these has changed.
        inputs = (self.tagger, self.tagger.parses, training.bitext, training.sample_size)
        training.stages.run("voice of rules", self.evidence, weigh_corpus, *inputs)
        if self.config.words:
            training.stages.run("voice markers", self, fit_marking, *inputs)

    def _fit_tagger(self, training: TrainingSet) -> None:
        """Learn from the user's labels, or take the shipped classifier, or learn from guesses."""
        tagger = self.tagger
        data = training.data
        stages = training.stages
        parses_path = training.take_parses()
        if parses_path:
            tagger.use_parses(parses_path, data.encoding)
        if tagger.config.parser == "ginza":  # a slow Japanese parser, whose results are cached
            texts = []
            for batch in _source_batches(training):
                texts += _plain_texts(batch)
            parse_ahead(tagger, texts, stages)
        if data.config.voices:
            fit_classifier(tagger, read_voice_labels(data.config.voices, data.encoding), stages)
        elif self.config.shipped and tagger.config.suits_shipped:
            tagger.use_shipped()
        else:
            guessed = weak_labels(tagger, training.sample.corpus.as_corpus(), stages)
            fit_classifier(tagger, guessed, stages)

    def _fit_marking(self, training: TrainingSet) -> None:
        """Learn from the passive and potential sources which voice their translations mark."""
        sentences = training.source_sentences()
        targets = training.target_ids
        voice = self.tagger(_plain_texts(sentences)).argmax(1)
        rows = where_true(voice != OTHER)
        if not len(rows):
            return
        marks = [chinese_marks(word) for word in training.target_vocabulary]
        self.markers = self.markers.new_tensor(marks)
        keys = self._marking_keys([sentences[row] for row in rows.tolist()])
        self.marking.fit(keys, self._marked_voice(voice[rows], targets[rows]), _MARKING_L2)

    def _markers_of(self, words: Tensor) -> Tensor:
        """[N, 2]: the rows of `markers`, also for words that were added after training."""
        return self.markers[within(words, len(self.markers))]

    def _marked_voice(self, voice: Tensor, targets: Ragged) -> Tensor:
        """[N]: the voice that each target marks, for sources whose `voice` [N] is not other."""
        markers = self._markers_of(targets.values)
        is_marked = segment_sum(markers.long(), targets.owner, len(targets)) > 0  # [N, 2]
        rows = positions(len(voice), voice)
        opposite = 1 - voice  # potential for passive, and passive for potential
        # If only the opposite voice is marked, the classifier was wrong.
        opposite_or_other = opposite.masked_fill(~is_marked[rows, opposite], OTHER)
        return torch.where(is_marked[rows, voice], voice, opposite_or_other)

    def of_output(
        self, sentences: Sequence[Sentence], voices: Tensor, targets: Ragged | None = None
    ) -> Tensor:
        """[B, 3]: the voice that the Chinese marks, for inputs whose own is `voices` [B, 3].

        It is read from `targets`, or else predicted. A voice that the user gave is then kept.
        """
        if targets is None and self.wanted is not None:
            is_wanted = positions(len(VOICES), voices) == self.wanted
            return torch.zeros_like(voices) + is_wanted
        if not len(self.markers):
            return voices
        voice_ids = positions(len(VOICES), voices)
        if targets is None:
            predicted = self.marking(self._marking_keys(sentences)).exp()
            # `given` has the user's own labels, by their text without spaces.
            is_given = [compact(text) in self.tagger.given for text in _plain_texts(sentences)]
            keeps_voice = voice_ids.new_tensor(is_given)[:, None] > 0
            marked = torch.where(keeps_voice, voices, predicted)
        else:
            passive_or_potential = voices[:, :OTHER].argmax(1)
            marked = self._marked_voice(passive_or_potential, targets)[:, None] == voice_ids
        # As far as the input is neither passive nor potential, the Chinese marks nothing.
        other_share = voices[:, OTHER, None]
        return (1 - other_share) * marked + other_share * (voice_ids == OTHER)

    def _marking_keys(self, sentences: Sequence[Sentence]) -> Ragged:
        """What the classifier of markers reads: the features of the frame, and all the words."""
        frames = self.tagger.frames(_plain_texts(sentences))
        rows = []
        for frame, sentence in zip(frames, sentences, strict=True):
            features = all_features(frame, "full") if frame else []
            distinct_words = list(dict.fromkeys(sentence.words))
            rows.append(features + distinct_words)
        return feature_keys(rows, self.markers.device)

    def _voices(self, batch: Batch) -> Tensor:
        """[B, 3]: each input's share of passive, potential and other."""
        voices: Tensor = batch.once(self.name, lambda: self.tagger(_plain_texts(batch.sentences)))
        if self.config.mode == "hard":
            is_likeliest = voices.argmax(1, keepdim=True) == positions(len(VOICES), voices)
            return is_likeliest.float()
        return voices

    def adapt_rules(self, batch: Batch, forest: Forest) -> Forest:
        """Multiply each rule's share of a voice by its input's."""
        if self.is_idle:
            return forest
        labels = forest.labels
        columns = forest.label.new_tensor([labels.names.index(name) for name in VOICE_COLUMNS])
        shares = labels.features.index_select(1, columns)  # [labels, 3]
        # Most rules have the shares (0, 0, 1), so the last feature would mostly just count rules.
        # Subtracting (0, 0, 1) from every rule that has shares prevents that.
        is_other = positions(len(VOICES), shares) == OTHER
        shares = shares - shares.sum(1, keepdim=True) * is_other
        mixed = shares * take(self._voices(batch), forest.label_sentences())
        features = labels.features.index_copy(1, columns, mixed.to(labels.features.dtype))
        return replace(forest, labels=replace(labels, features=features))

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        """Reward the markers of the wanted voice, or else those that each input seems to need."""
        if self.wanted is not None:
            words = [batch.target_vocabulary[number] for number in word.tolist()]
            rewards = marker_rewards(self.wanted, words, batch.is_second_search, word)
        elif self.is_idle or not self.markers.any():
            return {}
        else:
            log_probs = self.marking(self._marking_keys(batch.sentences))  # [B, 3]
            # The log odds of each kind of marker against none, if the input has that voice.
            log_odds = (log_probs - log_probs[:, OTHER, None]).clamp(max=_MOST_REWARD)
            by_sentence = (self._voices(batch) * log_odds)[:, :OTHER]  # [B, 2]
            rewards = by_sentence[sentence] * self._markers_of(word)  # [N, 2]
        return dict(zip(_WORD_FEATURES, rewards.T, strict=True))
