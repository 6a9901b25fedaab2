"""The scores and the speed of the models that ship with the package."""

import re
import time
from pathlib import Path

import torch
from common import header, parser, row

import ebmt_torch
from ebmt_torch.components.clauses.labels import character_offsets, read_labelled
from ebmt_torch.components.voice.classifier import VOICES
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.tagged import span_scores


def rows_of(path):
    return [line.split("\t") for line in read_lines(path)]


def timed(function, texts):
    """Its result, and the sentences that it took in a second."""
    start = time.perf_counter()
    result = function(texts)
    return result, f"{len(texts) / (time.perf_counter() - start):,.0f}"


def voice_table(data, device):
    model = ebmt_torch.pretrained("voice", device)
    model.predict(["始める。"])
    everyday = [
        (columns[0], voice)
        for voice in VOICES
        for columns in rows_of(data / "mixed-ja-zh" / f"test.{voice}.tsv")
    ]
    test_sets = {
        "everyday: `mixed-ja-zh`": everyday,
        "hard cases: `voice-ja`": rows_of(data / "voice-ja" / "test.tsv"),
        "Keyaki": rows_of(data / "voice-ja" / "keyaki.test.tsv"),
    }
    header("test set", "sentences", "all", *VOICES, "sentences a second")
    for title, labelled in test_sets.items():
        lines, speed = timed(model.predict, [text for text, _ in labelled])
        hits = {voice: [] for voice in VOICES}
        for (_, label), line in zip(labelled, lines, strict=True):
            guess = line.split("\t")[0]
            if label == "not-passive":
                hits["other"].append(guess != "passive")
            else:
                hits[label].append(guess == label)
        groups = [[hit for group in hits.values() for hit in group], *hits.values()]
        scores = [f"{100 * sum(group) / len(group):.1f}" if group else "" for group in groups]
        row(title, len(labelled), *scores, speed)


def treebank_spans(path):
    labelled, _ = read_labelled(read_lines(path), str(path))
    for tokens, spans in zip(labelled.sentences, labelled.spans, strict=True):
        words = [word for word, _ in tokens]
        offsets = character_offsets(words)
        yield "".join(words), [(offsets[start], offsets[end]) for start, end in spans]


def textbook_spans(part):
    """Each sentence has at most one clause, in brackets."""
    for line in read_lines(Path(__file__).with_name(f"textbook_clauses.{part}.txt")):
        clause = re.search(r"\[.*\]", line)
        spans = [(clause.start(), clause.end() - 2)] if clause else []
        yield re.sub(r"[][]", "", line), spans


def clause_table(data, device):
    model = ebmt_torch.pretrained("clauses", device)
    model.predict(["开始的话"])
    test_sets = {
        "`clauses-zh`, dev": list(treebank_spans(data / "clauses-zh" / "dev.tsv")),
        "`clauses-zh`, test": list(treebank_spans(data / "clauses-zh" / "test.tsv")),
        "textbook, dev": list(textbook_spans("dev")),
        "textbook, test": list(textbook_spans("test")),
    }
    alarms = "sentences without one that get one"
    header("test set", "clauses", "precision", "recall", "F", alarms, "sentences a second")
    for title, labelled in test_sets.items():
        found, speed = timed(model.find, [text for text, _ in labelled])
        truth = [spans for _, spans in labelled]
        scores = [f"{score:.1f}" for score in span_scores(found, truth)]
        without = [bool(guess) for guess, spans in zip(found, truth, strict=True) if not spans]
        row(title, sum(map(len, truth)), *scores, f"{sum(without)} of {len(without)}", speed)


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    torch.set_num_threads(1)
    voice_table(options.data, options.device)
    print()
    clause_table(options.data, options.device)
