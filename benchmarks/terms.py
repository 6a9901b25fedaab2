"""A glossary that a test set's references obey, and a count that does not use the product's."""

import re
from collections import Counter, defaultdict

SHORTEST, MOST_SEEN = 6, 100  # letters of a term; its uses in the memory


def count(word, line):
    return len(re.findall(rf"(?<!\w){re.escape(word)}(?!\w)", line, re.IGNORECASE))


def true_terms(model, test):
    """Words that are linked one to one, and whose every reference has that translation."""
    foundation, found = model.foundation, defaultdict(set)
    sources = list(map(foundation.source_language.tokenize, test.sources))
    targets = list(map(foundation.target_language.tokenize, test.targets))
    for source, target, links in zip(
        sources, targets, foundation.links(sources, targets), strict=True
    ):
        sides = [Counter(side) for side in zip(*links, strict=True)]
        for i, j in links:
            if sides[0][i] == sides[1][j] == 1:
                found[source.words[i]].add(target.words[j])
    seen = foundation.examples.source.rows.values.bincount().tolist()
    ids, terms = foundation.source_language.vocabulary.ids, {}
    for word, (translation, *others) in found.items():
        is_term = all(x.isalpha() and len(x) >= SHORTEST for x in (word, translation))
        if is_term and not others and (word not in ids or seen[ids[word]] <= MOST_SEEN):
            pairs = zip(test.sources, test.targets, strict=True)
            if all(count(translation, y) >= count(word, x) for x, y in pairs):
                terms[word] = translation
    return terms


def uses_kept(terms, sources, lines):
    uses = [
        (number, count(terms[word], line))
        for source, line in zip(sources, lines, strict=True)
        for word in terms
        if (number := count(word, source))
    ]
    return f"{sum(map(min, uses))} of {sum(number for number, _ in uses)}"
