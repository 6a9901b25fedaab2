"""Which words and n-grams each system gets right, as in compare-mt (Neubig et al., 2019).

A system has one *repeat* of its outputs for each seed, and its figures are over all of them.
"""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence

from ebmt_torch.experiments.analysis.counts import Agreement, SystemRow, percent, table_by_system
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError, Words, is_word
from ebmt_torch.experiments.comparison import System
from ebmt_torch.experiments.table import Table
from ebmt_torch.text.language_codes import is_unspaced

Ngram = tuple[str, ...]

# Each band of frequencies, with the least count in the training corpus of a word in that band.
_FREQUENCY_BANDS = {"0": 0, "1": 1, "2-4": 2, "5-9": 5, "10-99": 10, "100-999": 100, "1000+": 1000}
_LONGEST_NGRAM = 4
_LISTED_NGRAMS = 15
_LISTED_WORDS = 8


def frequency_table(texts: Texts) -> Table:
    """Precision and recall of tokens, by how often the training targets have them."""
    corpus_counts: Counter[str] = Counter()
    for target in texts.corpus.targets:
        corpus_counts.update(texts.cut_target(target))
    band_starts = list(_FREQUENCY_BANDS.values())
    references = [Counter(words) for words in texts.references]
    agreements: defaultdict[tuple[int, System], Agreement] = defaultdict(Agreement)
    for system, repeats in texts.outputs.items():
        for outputs in repeats:
            for reference_counts, words in zip(references, outputs, strict=True):
                output_counts = Counter(words)
                for word in reference_counts.keys() | output_counts.keys():
                    band = bisect_right(band_starts, corpus_counts[word]) - 1
                    agreements[band, system].add(reference_counts[word], output_counts[word])
    filled_bands = {band for band, _ in agreements}
    rows = []
    for band, name in enumerate(_FREQUENCY_BANDS):
        if band in filled_bands:
            for system in texts.systems:
                rows.append(SystemRow(name, system, agreements[band, system].cells(system)))
    return table_by_system("frequency", "F1", rows)


def _ngrams(words: Words) -> Counter[Ngram]:
    """The counts of a sentence's n-grams, of all orders together.

    >>> list(_ngrams(["strong", "tea"]))
    [('strong',), ('tea',), ('strong', 'tea')]
    """
    counts: Counter[Ngram] = Counter()
    for order in range(1, _LONGEST_NGRAM + 1):
        starts = range(len(words) - order + 1)
        counts.update(tuple(words[start : start + order]) for start in starts)
    return counts


def _reference_ngrams(references: Sequence[Words]) -> Counter[Ngram]:
    """Each n-gram's highest count in any of the references of one sentence."""
    counts = _ngrams(references[0])
    for words in references[1:]:
        counts |= _ngrams(words)  # the union of two counters keeps the higher count
    return counts


def _matched_ngrams(
    repeats: Sequence[list[Words]], references: Sequence[Counter[Ngram]]
) -> defaultdict[Ngram, float]:
    """How often each n-gram is right, as BLEU counts it, in the mean over the repeats."""
    matched: Counter[Ngram] = Counter()
    for outputs in repeats:
        for words, reference_counts in zip(outputs, references, strict=True):
            output_counts = _ngrams(words)
            for ngram in output_counts.keys() & reference_counts.keys():
                matched[ngram] += min(output_counts[ngram], reference_counts[ngram])
    means = {ngram: count / len(repeats) for ngram, count in matched.items()}
    return defaultdict(float, means)


def _leading(ours: defaultdict[Ngram, float], theirs: defaultdict[Ngram, float]) -> list[Ngram]:
    """The n-grams in which our counts are the most clearly ahead of theirs."""

    def lead(ngram: Ngram) -> float:
        """The z of a sign test, by which 60 against 30 says more than 2 against 0."""
        return (ours[ngram] - theirs[ngram]) / math.sqrt(ours[ngram] + theirs[ngram])

    ahead = [ngram for ngram, count in ours.items() if count > theirs[ngram]]
    ahead.sort()  # so that ties come in a fixed order
    ahead.sort(key=lead, reverse=True)
    return ahead[:_LISTED_NGRAMS]


def ngram_table(texts: Texts) -> Table:
    """For each system and the baseline: the n-grams that one gets right far more often."""
    baseline = texts.comparison.baseline
    if len(texts.systems) < 2:
        raise UnavailableError("this needs two systems with the same test set")
    references = [_reference_ngrams(of_sentence) for of_sentence in texts.all_references]
    matched = {x: _matched_ngrams(repeats, references) for x, repeats in texts.outputs.items()}
    space = "" if is_unspaced(texts.target_language) else " "
    rows = []
    systems = []
    for system in texts.systems:
        if system is baseline:
            continue
        for winner, loser in ((system, baseline), (baseline, system)):
            for ngram in _leading(matched[winner], matched[loser]):
                row = {
                    "system": winner.name,
                    "against": loser.name,
                    "n-gram": space.join(ngram),
                    "right": matched[winner][ngram],
                    "theirs": matched[loser][ngram],
                }
                rows.append(row)
                systems.append(winner)
    return Table(rows, ["system", "against", "n-gram"], "right", systems=systems)


def _faults(source: Words, references: Sequence[Words], output: Words) -> dict[str, list[str]]:
    """The faulty words of one translation, by kind. Each is judged by all the references.

    >>> _faults(["starker", "tee"], [["strong", "tea"]], ["starker", "tea", "tea"])
    {'copied': ['starker'], 'dropped': ['strong'], 'said twice': ['tea']}
    """
    output_counts = Counter(output)
    reference_counts = [Counter(words) for words in references]
    faults: dict[str, list[str]] = {"copied": [], "dropped": [], "said twice": []}
    for word, count in output_counts.items():
        if not is_word(word):
            continue
        most = max(counts[word] for counts in reference_counts)
        allowed = max(most, 1)
        if most == 0 and word in source:
            faults["copied"] += [word] * count
        elif count > allowed:
            faults["said twice"] += [word] * (count - allowed)
    for word in reference_counts[0]:
        if word not in output_counts and is_word(word):
            fewest = min(counts[word] for counts in reference_counts)
            faults["dropped"] += [word] * fewest
    return faults


def fault_table(texts: Texts) -> Table:
    """The words that are copied from the source, that are dropped, or that come too often."""
    reference_words = 0
    for tokens in texts.references:
        reference_words += sum(is_word(token) for token in tokens)
    faulty_words: defaultdict[tuple[str, System], Counter[str]] = defaultdict(Counter)
    for system, repeats in texts.outputs.items():
        for outputs in repeats:
            sentences = zip(texts.sources, texts.all_references, outputs, strict=True)
            for source, references, output in sentences:
                for kind, words in _faults(source, references, output).items():
                    faulty_words[kind, system].update(words)
    rows = []
    for (kind, system), counts in faulty_words.items():
        mean = counts.total() / len(system.outputs)
        figures = {
            "words": mean,
            "per 100 words": percent(mean, reference_words),
            "commonest": ", ".join(word for word, _ in counts.most_common(_LISTED_WORDS)),
        }
        rows.append(SystemRow(kind, system, figures))
    rows.sort(key=lambda row: row.category)
    return table_by_system("fault", "per 100 words", rows)
