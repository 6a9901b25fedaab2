"""Tatoeba at any multiple of its size, as tokenised text, with a vocabulary that grows.

In each further copy of a pair, linked words outside the commonest hundred are replaced: the rarest
always, the others half the time. The replacement is a linked pair drawn from the whole corpus. If
that was seen at most three times, it gets a prefix for the copy, and so is a new word.
"""

import random
from collections import Counter
from functools import cache

import torch

from ebmt_torch import Aligner
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.text.language import Language, LanguageConfig

PREFIXES = list(
    zip("bcdfghjklmnpqrstvwxz", "甲乙丙丁戊己庚辛壬癸子丑寅卯辰巳午未申酉", strict=True)
)


@cache
def _tokenised(data):
    languages, parts = [Language(LanguageConfig(code)) for code in ("en", "zh")], {}
    for name in ("train", "dev", "test"):
        corpus = read_corpus(data / "tatoeba-en-zh" / f"{name}.tsv")
        parts[name] = [
            [
                languages[min(side, 1)].tokenize(x).surfaces
                for side, x in enumerate((source, *texts))
            ]
            for source, texts in zip(corpus.sources, corpus.references, strict=True)
        ]
        parts[name] = [[[word.lower() for word in side] for side in row] for row in parts[name]]
    return parts


def _one_to_one_links(pairs):
    languages, aligner = (
        [Language(LanguageConfig(tokenizer="pretokenized")) for _ in "ab"],
        Aligner(),
    )
    sides = zip(languages, zip(*pairs, strict=True), strict=True)
    ids = [language.encode(language.fit(list(map(" ".join, side)))) for language, side in sides]
    with torch.no_grad():
        aligner.fit(*ids)
    return [
        [(i, j) for i, j in links if sum((a == i) + (b == j) for a, b in links) == 2]
        for links in unpacked_lists(aligner.align(*ids))
    ]


def _copies(pairs, times):
    counts, generator = Counter(word for source, _ in pairs for word in source), random.Random(0)
    common = {word for word, _ in counts.most_common(100)}
    slots = [
        sorted(links, key=lambda link, words=source: counts[words[link[0]]])
        for (source, _), links in zip(pairs, _one_to_one_links(pairs), strict=True)
    ]
    pool = [(x[i], y[j]) for (x, y), links in zip(pairs, slots, strict=True) for i, j in links]
    pool = [pair for pair in pool if pair[0] not in common]
    seen = Counter(pool)
    for prefixes in PREFIXES[: times - 1]:
        for (source, target), links in zip(pairs, slots, strict=True):
            source, target = list(source), list(target)
            for rank, (i, j) in enumerate(links):
                if not rank or (source[i] not in common and generator.random() < 0.5):
                    pair = generator.choice(pool)
                    source[i], target[j] = (
                        map(str.__add__, prefixes, pair) if seen[pair] <= 3 else pair
                    )
            yield source, target


def tatoeba_times(data, times):
    """Rows of train, dev and test: a source, then its references."""
    parts = dict(_tokenised(data))
    if times > 1:
        parts["train"] = [*parts["train"], *_copies(parts["train"], times)]
    return {name: [list(map(" ".join, row)) for row in rows] for name, rows in parts.items()}
