"""The voice classifier on raw Japanese: alone, or as a part of a translation system.

The *voice* of a predicate is *passive* (叱られた, "was scolded"), *potential* (読める, "can read")
or *other*. The classifier reads a *case frame*: the chunk of a sentence's main predicate, and the
chunks that depend on it. A *chunk* is a content word with its particles and endings, such as 彼に,
"by him". A `Frame` gives the chunks as character offsets, and a `CaseFrame` as morphemes.

The tagger gets the frame from a user's parses, from the parser GiNZA, or by our rules. A linear
classifier then scores its features, and a pretrained encoder, if one is set, adds to those logits.
The *shipped* classifier is a trained one that comes with the package.
"""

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
    parser: str = "rules"  # `rules` over Sudachi's morphemes, or `ginza`
    features: str = "full"  # `full`, or the paper's `f1` or `f1+f2`
    l2: float = 0.3  # the penalty on the weights
    balance: float = 0.0  # from 0 to 1: how far a rare voice is made to count as much as the others

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("parser", self.parser, ("ginza", "rules"))
        require_choice("features", self.features, FEATURE_SETS)
        require_at_least(0, l2=self.l2, balance=self.balance)

    @property
    def suits_shipped(self) -> bool:
        """Whether the shipped classifier will do, as all the settings are the defaults."""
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
    """The sentences and voices of a file, in which a line is a sentence, a tab and a voice."""
    return voice_labels(read_pairs(path, encoding)[0], str(path))


def voice_labels(rows: Iterable[Row], name: str) -> list[tuple[str, str]]:
    """The sentence and the voice of each numbered row. `name` is the file's, for errors."""
    labelled = []
    for number, (first_cell, second_cell, *_) in rows:
        text = first_cell.strip()
        label = second_cell.strip().lower()
        if label in VOICES and text:
            labelled.append((text, label))
        elif label or (labelled and text):  # a title may stand above the rows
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
        self._recent: dict[str, Frame] = {}  # the frames that were worked out here

    def use_shipped(self) -> None:
        """Take a copy of the classifier that comes with the package, and learn none."""
        load_shipped(self.classifier, "voice")

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        """Take the frames of the sentences in a CoNLL-U or KNP file, in place of parsing them."""
        frames = read_frames(read_lines(path, encoding), str(path))
        if frames is None:
            raise EbmtError(f"{path} is neither CoNLL-U nor KNP output")
        self.parses.update(frames)

    def use_voices(self, path: str | Path, encoding: str | None = None) -> None:
        """Take the voices of the sentences in a labelled file, in place of predicting them."""
        labelled = read_voice_labels(path, encoding)
        self.given.update((compact(text), VOICES.index(label)) for text, label in labelled)

    def frames(self, lines: Sequence[str]) -> list[CaseFrame | None]:
        """The case frame of each line, or None if no predicate is found."""
        texts = [compact(line) for line in lines]
        recent = self._recent
        if len(recent) > _REMEMBERED_PARSES:  # replaced, not emptied, as other threads may read it
            recent = {}
            self._recent = recent
        if self.config.parser == "ginza":  # it is much faster on many texts at once
            new = [x for x in dict.fromkeys(texts) if x not in self.parses and x not in recent]
            recent.update(zip(new, ginza_frames(new), strict=True))
        return [self._case_frame(text, recent) for text in texts]

    def _case_frame(self, text: str, recent: dict[str, Frame]) -> CaseFrame | None:
        """Look up the frame of a text. If it is new, guess it by our rules and remember it."""
        if text in self.parses:
            return CaseFrame.of(text, self.parses[text])
        if text in recent:
            return CaseFrame.of(text, recent[text])
        morphemes = analyse(text)
        recent[text] = guess_frame(morphemes)
        return CaseFrame.among(morphemes, recent[text])

    def encoded_logits(self, lines: Sequence[str], frames: Sequence[CaseFrame | None]) -> Tensor:
        """[B, 3]: what the encoder adds to the logits; 0 if there is no trained one."""
        logits = self.classifier.bias.new_zeros(len(lines), len(VOICES))
        frame_of_row = {row: frame for row, frame in enumerate(frames) if frame}
        if not (frame_of_row and self.encoded and self.encoded.weight.numel()):
            return logits
        texts = [compact(lines[row]) for row in frame_of_row]
        states = self.encoded.states(texts, list(frame_of_row.values()))
        rows = torch.tensor(list(frame_of_row), device=logits.device)
        return logits.index_copy(0, rows, self.encoded(states).to(logits))

    def _probabilities(self, lines: Sequence[str], frames: Sequence[CaseFrame | None]) -> Tensor:
        """[B, 3]: those of the classifier and the encoder together."""
        logits = self.classifier.logits(self.classifier.frame_keys(frames))
        return (logits + self.encoded_logits(lines, frames)).softmax(1)

    def forward(self, lines: Sequence[str]) -> Tensor:
        """[B, 3]: the probabilities of passive, potential and other. No frame means other."""
        frames = self.frames(lines)
        probs = self._probabilities(lines, frames)
        known_voices = []  # -1 where the classifier decides
        for line, frame in zip(lines, frames, strict=True):
            default = -1 if frame else OTHER
            known_voices.append(self.given.get(compact(line), default))
        known = torch.tensor(known_voices, dtype=torch.long, device=probs.device)[:, None]
        one_hot = known == positions(len(VOICES), known)
        return torch.where(known < 0, probs, one_hot)

    @torch.no_grad()
    def predicates(self, lines: Sequence[str]) -> list[list[Predicate]]:
        """Every predicate of each line with its voice, from left to right. No parser is used."""
        require_lines(lines)
        texts = [compact(line) for line in lines]
        rows = []  # the line of each predicate
        frames = []
        for row, text in enumerate(texts):
            morphemes = analyse(text)
            for offsets in guess_every_frame(morphemes):
                frame = CaseFrame.among(morphemes, offsets)
                if frame:
                    rows.append(row)
                    frames.append(frame)
        all_probs = self._probabilities([texts[row] for row in rows], frames).tolist()
        predicates: list[list[Predicate]] = [[] for _ in lines]
        for row, frame, probs in zip(rows, frames, all_probs, strict=True):
            start = frame.root[0].start
            end = frame.root[-1].end
            text = texts[row][start:end]
            predicates[row].append(Predicate(text, start, end, _likeliest(probs), tuple(probs)))
        return predicates

    @torch.no_grad()
    def predict(self, lines: Sequence[str]) -> list[str]:
        """For each sentence of raw text, CoNLL-U or KNP: its voice and three probabilities."""
        require_lines(lines)
        frames = read_frames(lines, "the input")
        if frames is not None:
            self.parses.update(frames)
            lines = [text for text, _ in frames]
        outputs = []
        for probs in self(lines).tolist():
            numbers = [f"{prob:.4f}" for prob in probs]
            outputs.append("\t".join([_likeliest(probs), *numbers]))
        return outputs


def _likeliest(probs: Sequence[float]) -> str:
    """The name of the voice with the greatest probability."""
    return VOICES[probs.index(max(probs))]
