"""Which words and n-grams each system gets right, as in compare-mt (Neubig et al., 2019)."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from ebmt_torch.experiments.analysis.counts import Agreement, percent, table_by_system
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError, Words, is_word
from ebmt_torch.experiments.comparison import System
from ebmt_torch.experiments.table import Table
from ebmt_torch.text.language_codes import is_unspaced

Ngram = tuple[str, ...]

# By name: the least count of a word in the training corpus.
_FREQUENCIES = {"0": 0, "1": 1, "2-4": 2, "5-9": 5, "10-99": 10, "100-999": 100, "1000+": 1000}
_LONGEST_NGRAM = 4
_LISTED_NGRAMS = 15
_LISTED_WORDS = 8


def frequency_table(texts: Texts) -> Table:
    """Precision and recall of tokens, by how often the training targets have them."""
    counts: Counter[str] = Counter()
    for target in texts.corpus.targets:
        counts.update(texts.cut_target(target))
    starts = list(_FREQUENCIES.values())
    references = list(map(Counter, texts.references))
    agreements: defaultdict[tuple[int, System], Agreement] = defaultdict(Agreement)
    for system, repeats in texts.outputs.items():
        for outputs in repeats:
            for wanted, written in zip(references, map(Counter, outputs), strict=True):
                for word in wanted.keys() | written.keys():
                    bucket = bisect_right(starts, counts[word]) - 1
                    agreements[bucket, system].add(wanted[word], written[word])
    filled = {bucket for bucket, _ in agreements}
    rows = [
        (name, system, agreements[bucket, system].cells(system))
        for bucket, name in enumerate(_FREQUENCIES)
        for system in texts.systems
        if bucket in filled
    ]
    return table_by_system("frequency", "F1", rows)


def _ngrams(words: Words) -> Counter[Ngram]:
    counts: Counter[Ngram] = Counter()
    for order in range(1, _LONGEST_NGRAM + 1):
        counts.update(zip(*(words[skip:] for skip in range(order)), strict=False))
    return counts


def _most_in_any(counts: Iterable[Counter[Ngram]]) -> Counter[Ngram]:
    first, *others = counts
    for other in others:
        first |= other
    return first


def _matched_ngrams(
    repeats: Sequence[list[Words]], references: Sequence[Counter[Ngram]]
) -> dict[Ngram, float]:
    """How often each is right, as BLEU counts it, in the mean over the repeats."""
    matched: Counter[Ngram] = Counter()
    for outputs in repeats:
        for words, wanted in zip(outputs, references, strict=True):
            written = _ngrams(words)
            for ngram in written.keys() & wanted.keys():
                matched[ngram] += min(written[ngram], wanted[ngram])
    return defaultdict(float, {ngram: count / len(repeats) for ngram, count in matched.items()})


def _leading(ours: dict[Ngram, float], theirs: dict[Ngram, float]) -> list[Ngram]:
    def lead(ngram: Ngram) -> float:
        """The z of a sign test, by which 60 against 30 says more than 2 against 0."""
        return (ours[ngram] - theirs[ngram]) / math.sqrt(ours[ngram] + theirs[ngram])

    ahead = sorted(ngram for ngram, count in ours.items() if count > theirs[ngram])
    return sorted(ahead, key=lead, reverse=True)[:_LISTED_NGRAMS]


def ngram_table(texts: Texts) -> Table:
    """For each system and the baseline: the n-grams that one gets right far more often."""
    baseline = texts.comparison.baseline
    if len(texts.systems) < 2:
        raise UnavailableError("this needs two systems with the same test set")
    references = [_most_in_any(map(_ngrams, each)) for each in texts.all_references]
    matched = {x: _matched_ngrams(repeats, references) for x, repeats in texts.outputs.items()}
    space = "" if is_unspaced(texts.target_language) else " "
    rows = []
    systems = []
    for other in (system for system in texts.systems if system is not baseline):
        for winner, loser in ((other, baseline), (baseline, other)):
            for ngram in _leading(matched[winner], matched[loser]):
                names = {"system": winner.name, "against": loser.name, "n-gram": space.join(ngram)}
                counts = {"right": matched[winner][ngram], "theirs": matched[loser][ngram]}
                rows.append(names | counts)
                systems.append(winner)
    return Table(rows, ["system", "against", "n-gram"], "right", systems=systems)


def _faults(source: Words, references: Sequence[Words], output: Words) -> dict[str, list[str]]:
    """By kind, the words of one translation that have it. Each is judged by all the references."""
    written = Counter(output)
    wanted = list(map(Counter, references))
    faults: dict[str, list[str]] = {"copied": [], "dropped": [], "said twice": []}
    for word, count in written.items():
        most = max(each[word] for each in wanted)
        if not most and word in source:
            faults["copied"] += [word] * count
        elif count > max(most, 1):
            faults["said twice"] += [word] * (count - max(most, 1))
    for word in wanted[0]:
        if word not in written:
            faults["dropped"] += [word] * min(each[word] for each in wanted)
    return {kind: list(filter(is_word, words)) for kind, words in faults.items()}


def fault_table(texts: Texts) -> Table:
    """Words that are copied from the source, that every reference has, or that come too often."""
    wanted = sum(sum(map(is_word, words)) for words in texts.references)
    found: defaultdict[tuple[str, System], Counter[str]] = defaultdict(Counter)
    for system, repeats in texts.outputs.items():
        for outputs in repeats:
            for sentence in zip(texts.sources, texts.all_references, outputs, strict=True):
                for kind, words in _faults(*sentence).items():
                    found[kind, system].update(words)
    rows = []
    for kind, system in sorted(found, key=lambda key: key[0]):
        counts = found[kind, system]
        mean = counts.total() / len(system.outputs)
        commonest = ", ".join(word for word, _ in counts.most_common(_LISTED_WORDS))
        figures = {"words": mean, "per 100 words": percent(mean, wanted), "commonest": commonest}
        rows.append((kind, system, figures))
    return table_by_system("fault", "per 100 words", rows)
