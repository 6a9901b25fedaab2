"""Hierarchical phrase-based translation (Chiang, 2007), with voice for Japanese input."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.search.chart import build_chart
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.options import Options
from ebmt_torch.systems.translator import Translator, TranslatorConfig
from ebmt_torch.systems.voice_feature import VOICE_WEIGHTS, VoiceFeature, VoiceFeatureConfig
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.sentence import Sentence


@dataclass
class HieroConfig(TranslatorConfig):
    name: str = "hiero"
    max_span: int = 15  # input words under one rule; longer spans are only glued
    voice: VoiceFeatureConfig = field(default_factory=VoiceFeatureConfig)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(1, max_span=self.max_span)


class HieroTranslator(Translator):
    config: HieroConfig
    own_weights: ClassVar = {"words": 2.9, "glue": 0.0, "gaps": -0.4, "swaps": 0.0} | VOICE_WEIGHTS

    def __init__(self, config: HieroConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        has_voice = text.source.code == "ja" and config.voice.mode != "off"
        self.voice = VoiceFeature(config.voice, text) if has_voice else None

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        if self.voice is None:
            super().use_parses(path, encoding)
        else:
            self.voice.tagger.use_parses(path, encoding)

    def use_voices(self, path: str | Path, encoding: str | None = None) -> None:
        if self.voice is None:
            super().use_voices(path, encoding)
        else:
            self.voice.tagger.use_voices(path, encoding)

    def options(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Options:
        """All the ways to translate spans of the input. Systems built on this one add more."""
        return self.phrase_options(inputs, self.config.max_span)

    def build_forest(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Forest:
        return self.chart(inputs, sentences, self.options(inputs, sentences))

    def chart(self, inputs: Ragged, sentences: Sequence[Sentence], options: Options) -> Forest:
        forest = build_chart(inputs, options)
        return forest if self.voice is None else self.voice.forward(forest, sentences)
