"""How many pairs of CollFrEn each ranking of a million English words has, and its time.

Pairs count by their crude stems, and only those of two content words. The pairs of CollFrEn with an
even checksum served to choose our penalty, so the others are counted apart.
"""

import re
import time
import zlib

from common import header, parser, row
from nltk.collocations import BigramAssocMeasures, BigramCollocationFinder
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

from ebmt_torch import CollocationModel, Ragged
from ebmt_torch.io.files import read_lines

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


def ours(sentences):
    words = sorted({word for sentence in sentences for word in sentence})
    ids = {word: number for number, word in enumerate(words)}
    model = CollocationModel()
    model.fit(Ragged.from_lists([[ids[word] for word in x] for x in sentences]))
    best = model.best_pairs(4 * TOP, without=[ids[word] for word in STOP_WORDS if word in ids])
    return [(words[first], words[second]) for first, second in best.words.tolist()]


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
    rankings = {
        "`best_pairs`": lambda: ours(sentences),
        "NLTK, frequency": lambda: by_window(sentences, BigramAssocMeasures.raw_freq, 2),
        "NLTK, log-likelihood": lambda: by_window(
            sentences, BigramAssocMeasures.likelihood_ratio, 2
        ),
        "NLTK, Dice": lambda: by_window(sentences, BigramAssocMeasures.dice, 5),
    }
    header("ranking", f"hits in the top {TOP:,}", "of the half not tuned on", "CPU seconds")
    for name, ranking in rankings.items():
        start = time.process_time()
        pairs = ranking()
        seconds = time.process_time() - start
        best = set(list(dict.fromkeys(stems(pair) for pair in pairs if pair[0] != pair[1]))[:TOP])
        row(name, len(best & gold), len(best & unused), f"{seconds:.1f}")


if __name__ == "__main__":
    main()
