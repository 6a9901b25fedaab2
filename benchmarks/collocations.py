"""How many pairs of CollFrEn each ranking of a million English words has, and its time.

Pairs count by their crude stems, and only those of two content words. The pairs of CollFrEn with an
even checksum served to choose our penalty, so the others are counted apart.
"""

import json
import re
import tempfile
import time
import zlib
from collections import Counter
from pathlib import Path

from common import header, parser, row
from nltk.collocations import BigramAssocMeasures, BigramCollocationFinder
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

from ebmt_torch import CollocationModel, Ragged
from ebmt_torch.cli import main as ebmt
from ebmt_torch.io.files import read_lines
from ebmt_torch.text.inflections import first_forms

TOP = 5000
TEXTS = ("coursera-zh-en/train", 1), ("tatoeba-en-zh/train", 0), ("europarl-en-fr/newstest2014", 0)
LIGHT_WORDS = "make take give put keep get go find show call move fill full serious"
FRAGMENTS = "s t ll ve re m d don just like going okay"
STOP_WORDS = (ENGLISH_STOP_WORDS - set(LIGHT_WORDS.split())) | set(FRAGMENTS.split())


def stems(pair):
    bare = (re.sub("(?<=...)(ing|ed|(?<!s)s)$", "", word) for word in pair)
    return frozenset(word.removesuffix("e") for word in bare)


def sentences_of(data):
    sentences = {}
    for name, column in TEXTS:
        for line in read_lines(data / f"{name}.tsv"):
            words = re.findall("[a-z]+", line.split("\t")[column].lower())
            sentences[tuple(words[:40])] = None
    return [words for words in sentences if len(words) > 1]


def pooled(sentences):
    """With one form for each stem, as `ebmt collocates` counts them."""
    uses = Counter(word for sentence in sentences for word in sentence if word not in STOP_WORDS)
    words = [word for word, _ in uses.most_common()]
    places = first_forms(words, "en")
    form = {word: words[place] for word, place in zip(words, places, strict=True)}
    return [[form.get(word, word) for word in sentence] for sentence in sentences]


def by_model(sentences):
    words = sorted({word for sentence in sentences for word in sentence} - STOP_WORDS)
    ids = {word: number for number, word in enumerate(words)}
    content = [[ids[word] for word in sentence if word in ids] for sentence in sentences]
    model = CollocationModel()
    model.fit(Ragged.from_lists([row for row in content if len(row) > 1]))
    best = model.best_pairs(4 * TOP)
    return [(words[first], words[second]) for first, second in best.words.tolist()]


def by_command(sentences):
    """It has no list of stop words, so the pairs that have one are dropped afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        text = Path(folder, "text.txt")
        output = Path(folder, "pairs.json")
        text.write_text("\n".join(map(" ".join, sentences)), "utf-8")
        ebmt(["collocates", f"input={text}", "src=en", f"top={4 * TOP}", f"output={output}"])
        pairs = [(row["first"], row["second"]) for row in json.loads(output.read_text("utf-8"))]
    return [pair for pair in pairs if STOP_WORDS.isdisjoint(pair)]


def by_window(sentences, measure, least):
    gap = [None] * 3  # so that no window spans two sentences
    words = [word for sentence in sentences for word in (*sentence, *gap)]
    finder = BigramCollocationFinder.from_words(words, window_size=4)
    finder.apply_freq_filter(least)
    finder.apply_word_filter(STOP_WORDS.__contains__)
    return finder.nbest(measure, 4 * TOP)


def main():
    data = parser(__doc__).parse_args().data
    sentences = sentences_of(data)
    gold = {stems(line.split("\t")[:2]) for line in read_lines(data / "collocations-en/gold.tsv")}
    unused = {pair for pair in gold if zlib.crc32(" ".join(sorted(pair)).encode()) % 2}
    measures = {
        "frequency": (BigramAssocMeasures.raw_freq, 2),
        "log-likelihood": (BigramAssocMeasures.likelihood_ratio, 2),
        "Dice": (BigramAssocMeasures.dice, 5),
    }
    rankings = {
        "`ebmt collocates`, from the file to its table": lambda: by_command(sentences),
        "`best_pairs`, by stems": lambda: by_model(pooled(sentences)),
        "`best_pairs`": lambda: by_model(sentences),
    }
    for name, given in measures.items():
        rankings[f"NLTK, {name}, by stems"] = lambda x=given: by_window(pooled(sentences), *x)
        rankings[f"NLTK, {name}"] = lambda x=given: by_window(sentences, *x)
    header("ranking", f"hits in the top {TOP:,}", "of the half not tuned on", "CPU seconds")
    for name, ranking in rankings.items():
        start = time.process_time()
        pairs = ranking()
        seconds = time.process_time() - start
        best = set(list(dict.fromkeys(stems(pair) for pair in pairs if pair[0] != pair[1]))[:TOP])
        row(name, len(best & gold), len(best & unused), f"{seconds:.1f}")


if __name__ == "__main__":
    main()
