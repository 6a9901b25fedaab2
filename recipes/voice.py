"""Rebuilds the shipped voice model. Its card, `ebmt_torch/shipped/voice.md`, has the command."""

import argparse
import random
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from ebmt_torch.components.voice.classifier import VoiceClassifier
from ebmt_torch.components.voice.features import CaseFrame, markers_of
from ebmt_torch.components.voice.frames import compact
from ebmt_torch.components.voice.morphemes import analyse, guess_every_frame, guess_frame
from ebmt_torch.components.voice.tagger import read_voice_labels
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.shipped import save_for_shipping, shipped_file
from ebmt_torch.text.twins import twin_key
from recipes.voice_variants import honorifics, polite_variant

Item = TypeVar("Item")
Example = tuple[CaseFrame, str]  # a predicate, and its voice

# A row is the key of a sentence, the end of one of its predicates, and that predicate's voice.
_HARD_CASES = Path(__file__).with_name("voice_labels.tsv")
_WRITTEN = Path(__file__).with_name("voice_sentences.tsv")  # of the kinds that corpora lack
_VOICE_OF_MARKER = {"passive": "passive", "can": "potential", "must": "other"}
_PLAIN_PREDICATES = 4000  # more of them only make the model larger
_HONORIFICS = 200
_LABELLED_COPIES = 3  # a given label counts for more than one from morphology
_L2 = 3.0


def first_column(paths: Iterable[Path]) -> list[str]:
    return [compact(line.split("\t")[0]) for path in paths for line in read_lines(path)]


def _hard_cases() -> dict[tuple[int, int], str]:
    rows = (line.split("\t") for line in read_lines(_HARD_CASES))
    return {(int(key, 16), int(end)): voice for key, end, voice in rows}


def label(texts: Sequence[str], chance: random.Random) -> list[Example]:
    """Morphology labels most predicates. A hard case that has no label is left out."""
    hard_cases = _hard_cases()
    plain: list[Example] = []
    marked: list[Example] = []
    mains: list[tuple[str, CaseFrame]] = []
    for text in texts:
        morphemes = analyse(text)
        main = guess_frame(morphemes)
        for offsets in guess_every_frame(morphemes):
            frame = CaseFrame.among(morphemes, offsets)
            if frame is None:
                continue
            if offsets == main:
                mains.append((text, frame))
            markers = markers_of(frame.root)
            if not markers:
                plain.append((frame, "other"))
                continue
            voice = hard_cases.get((twin_key(text), frame.root[-1].end))
            voice = voice or _VOICE_OF_MARKER.get(markers[0])
            if voice is None:
                continue
            marked.append((frame, voice))
            if offsets == main and markers[0] in ("passive", "ambiguous"):
                marked += _examples([(polite_variant(text, chance) or "", voice)])
    made_up = [(text, "other") for text in _sample(honorifics(mains, chance), _HONORIFICS, chance)]
    return marked + _examples(made_up) + _sample(plain, _PLAIN_PREDICATES, chance)


def _sample(items: Iterable[Item], most: int, chance: random.Random) -> list[Item]:
    listed = list(items)
    return chance.sample(listed, min(most, len(listed)))


def _examples(labelled: Iterable[tuple[str, str]]) -> list[Example]:
    framed = ((CaseFrame.guessed(compact(text)), voice) for text, voice in labelled)
    return [(frame, voice) for frame, voice in framed if frame]


def fit(examples: Sequence[Example]) -> VoiceClassifier:
    classifier = VoiceClassifier()
    keys = classifier.frame_keys([frame for frame, _ in examples])
    classifier.fit(keys, [voice for _, voice in examples], _L2)
    return classifier


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, nargs="+", required=True, help="Japanese sentences")
    parser.add_argument("--labelled", type=Path, nargs="*", default=[], help="with their voices")
    parser.add_argument("--held-out", type=Path, nargs="*", default=[], help="to keep out")
    parser.add_argument("--output", type=Path, default=shipped_file("voice"))
    options = parser.parse_args()

    taken = set(map(twin_key, first_column(options.held_out)))
    labelled = [row for path in [_WRITTEN, *options.labelled] for row in read_voice_labels(path)]
    labelled = [(text, voice) for text, voice in labelled if twin_key(text) not in taken]
    taken.update(twin_key(text) for text, _ in labelled)
    texts = []
    for text in first_column(options.text):
        if twin_key(text) not in taken:
            taken.add(twin_key(text))
            texts.append(text)
    examples = label(texts, random.Random(0)) + _LABELLED_COPIES * _examples(labelled)
    print(f"{len(texts)} sentences gave", dict(Counter(voice for _, voice in examples)))
    save_for_shipping(fit(examples), options.output)


if __name__ == "__main__":
    main()
