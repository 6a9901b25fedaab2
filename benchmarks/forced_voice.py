"""Does a forced voice change the Chinese? Japanese passives allow 被 and a plain sentence alike."""

import argparse
from pathlib import Path

from common import header, row

import ebmt_torch
from ebmt_torch.components.voice.features import chinese_marks
from ebmt_torch.io.corpus_files import read_corpus

VOICES = "passive", "potential"  # in the order of `chinese_marks`


def forced(model, sources, voice):
    model.want_voice(voice)
    return model.translate(sources)


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of corpora")
    arguments.add_argument("checkpoints", type=Path, nargs="+", help="models of mixed-ja-zh")
    options = arguments.parse_args()
    header("model", "voice", "sentences", "changed", "marked if forced", "marked if forbidden")
    for checkpoint in options.checkpoints:
        model = ebmt_torch.load(checkpoint)
        for column, voice in enumerate(VOICES):
            sources = read_corpus(options.data / f"mixed-ja-zh/test.{voice}.tsv").sources
            outputs = [forced(model, sources, x) for x in (voice, "other")]
            changed = sum(x != y for x, y in zip(*outputs, strict=True))
            marked = [sum(chinese_marks(x)[column] for x in own) for own in outputs]
            row(checkpoint.name, voice, len(sources), changed, *marked)


if __name__ == "__main__":
    main()
