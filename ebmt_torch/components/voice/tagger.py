"""The voice classifier on raw Japanese: alone, or as a part of a translation system."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from ebmt_torch.components.voice.classifier import OTHER, VOICES, VoiceClassifier
from ebmt_torch.components.voice.encoded import EncodedVoice
from ebmt_torch.components.voice.features import FEATURE_SETS, CaseFrame
from ebmt_torch.components.voice.frames import Frame, compact, ginza_frames, read_frames
from ebmt_torch.components.voice.morphemes import analyse, guess_every_frame, guess_frame
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.io.corpus_files import read_pairs
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.shipped import load_shipped
from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder
from ebmt_torch.ops.ragged import positions
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.lines import require_lines

_REMEMBERED_PARSES = 20_000  # tuning parses the same dev set in every round


@dataclass
class VoiceConfig(EncoderConfig):
    """The settings of the voice classifier, and the keys of `model=voice`."""

    name: str = "voice"
    parser: str = "rules"
    features: str = "full"
    l2: float = 0.3
    balance: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("parser", self.parser, ("ginza", "rules"))
        require_choice("features", self.features, FEATURE_SETS)
        require_at_least(0, l2=self.l2, balance=self.balance)

    @property
    def suits_shipped(self) -> bool:
        """Whether nothing is set that only a classifier which is trained here could obey."""
        return self == VoiceConfig()


@dataclass(frozen=True)
class Predicate:
    """A verb with its endings. `start` and `end` count in the text without spaces."""

    text: str
    start: int
    end: int
    voice: str
    probabilities: tuple[float, ...]  # of passive, potential and other


def read_voice_labels(path: str | Path, encoding: str | None = None) -> list[tuple[str, str]]:
    """Lines of a sentence, a tab and its voice."""
    return voice_labels(read_pairs(path, encoding)[0], str(path))


def voice_labels(rows: Iterable[Row], name: str) -> list[tuple[str, str]]:
    labelled = []
    for number, (text, label, *_) in rows:
        if label.strip().lower() in VOICES and text.strip():
            labelled.append((text.strip(), label.strip().lower()))
        elif label.strip() or (labelled and text.strip()):  # a title may stand above the rows
            raise EbmtError(
                f"{name}, line {number}: expected a sentence, a tab and one of {', '.join(VOICES)}"
            )
    if not labelled:
        raise EbmtError(f"{name} is empty: it has no labelled sentence")
    return labelled


class VoiceTagger(nn.Module):
    """Classifies Japanese sentences as passive, potential or other.

    Sentences found in `parses` are not parsed, and those in `given` are not classified.

    Both are keyed by the text without spaces, and neither is saved.
    """

    def __init__(self, config: VoiceConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.classifier = VoiceClassifier(config.features)
        encoder = TextEncoder.of(config)
        self.encoded = EncodedVoice(encoder) if encoder else None
        self.parses: dict[str, Frame] = {}
        self.given: dict[str, int] = {}
        self._recent: dict[str, Frame] = {}

    def use_shipped(self) -> None:
        """Take a copy of the classifier that comes with the package, and learn none."""
        load_shipped(self.classifier, "voice")

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        if (frames := read_frames(read_lines(path, encoding), str(path))) is None:
            raise EbmtError(f"{path} is neither CoNLL-U nor KNP output")
        self.parses.update(frames)

    def use_voices(self, path: str | Path, encoding: str | None = None) -> None:
        labelled = read_voice_labels(path, encoding)
        self.given.update((compact(text), VOICES.index(label)) for text, label in labelled)

    def frames(self, lines: Sequence[str]) -> list[CaseFrame | None]:
        texts = [compact(line) for line in lines]
        recent = self._recent
        if len(recent) > _REMEMBERED_PARSES:  # replaced, not emptied, as other threads may read it
            recent = self._recent = {}
        new = [t for t in dict.fromkeys(texts) if t not in self.parses and t not in recent]
        if self.config.parser == "ginza":
            recent.update(zip(new, ginza_frames(new), strict=True))
        else:
            recent.update((text, guess_frame(analyse(text))) for text in new)
        return [CaseFrame.of(t, self.parses[t] if t in self.parses else recent[t]) for t in texts]

    def encoded_logits(self, lines: Sequence[str], frames: Sequence[CaseFrame | None]) -> Tensor:
        """[B, 3]: what the encoder adds, if there is one."""
        logits = self.classifier.bias.new_zeros(len(lines), len(VOICES))
        framed = {row: frame for row, frame in enumerate(frames) if frame}
        if not (framed and self.encoded and self.encoded.weight.numel()):
            return logits
        states = self.encoded.states([compact(lines[x]) for x in framed], list(framed.values()))
        rows = torch.tensor(list(framed), device=logits.device)
        return logits.index_copy(0, rows, self.encoded(states).to(logits))

    def forward(self, lines: Sequence[str]) -> Tensor:
        """[B, 3]: the probabilities of passive, potential and other. No frame means other."""
        frames = self.frames(lines)
        logits = self.classifier.logits(self.classifier.frame_keys(frames))
        probs = (logits + self.encoded_logits(lines, frames)).softmax(1)
        known = [
            self.given.get(compact(line), -1 if frame else OTHER)
            for line, frame in zip(lines, frames, strict=True)
        ]
        fixed = torch.tensor(known, dtype=torch.long, device=probs.device)[:, None]
        return torch.where(fixed < 0, probs, fixed == positions(len(VOICES), fixed))

    @torch.no_grad()
    def predicates(self, lines: Sequence[str]) -> list[list[Predicate]]:
        """Every predicate of each line with its voice, from left to right. No parser is used."""
        require_lines(lines)
        texts = list(map(compact, lines))
        rows = []
        frames = []
        for row, text in enumerate(texts):
            morphemes = analyse(text)
            for offsets in guess_every_frame(morphemes):
                if frame := CaseFrame.among(morphemes, offsets):
                    rows.append(row)
                    frames.append(frame)
        logits = self.classifier.logits(self.classifier.frame_keys(frames))
        logits = logits + self.encoded_logits([texts[row] for row in rows], frames)
        predicates: list[list[Predicate]] = [[] for _ in lines]
        for row, frame, probs in zip(rows, frames, logits.softmax(1).tolist(), strict=True):
            start = frame.root[0].start
            end = frame.root[-1].end
            voice = VOICES[probs.index(max(probs))]
            predicates[row].append(Predicate(texts[row][start:end], start, end, voice, (*probs,)))
        return predicates

    @torch.no_grad()
    def predict(self, lines: Sequence[str]) -> list[str]:
        """For each sentence of raw text, CoNLL-U or KNP: its voice and three probabilities."""
        require_lines(lines)
        if (frames := read_frames(lines, "the input")) is not None:
            self.parses.update(frames)
            lines = [text for text, _ in frames]
        return [
            "\t".join([VOICES[row.index(max(row))], *(f"{prob:.4f}" for prob in row)])
            for row in self(lines).tolist()
        ]
