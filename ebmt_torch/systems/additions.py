"""Adding sentence pairs to a trained system, with no retraining.

The pairs go into the `Foundation`, which is what all of a translator's components share. Its
`memory` holds every pair as text, so an input that equals a stored source gets the stored
translation. Its `examples` are the pairs as word ids with links, which serve for similar inputs.
Its `lexicon` counts how often each two words are linked.

A *link* (i, j) says that source word i and target word j translate each other. The links come from
the aligner as it was trained, and a word is *new* if that has never seen it. Word ids come as a
`Ragged`, a flat tensor of `values` that is cut into a row for each sentence. A *literal* is a token
that is copied and not translated, such as a number or a URL.
"""

import logging
from collections.abc import Sequence

import torch

from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.similarity import hints_for
from ebmt_torch.errors import EbmtError
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.systems.engine import Engine
from ebmt_torch.text.bitext import release_numerals, shared_tokens
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import require_pairs
from ebmt_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)


def _require_both_sides(sources: Sequence[str], targets: Sequence[str]) -> None:
    for number, (source, target) in enumerate(zip(sources, targets, strict=True), 1):
        if not source or not target:
            raise EbmtError(f"pair {number} has an empty side; nothing was added")


def _grown_links(
    links: list[tuple[int, int]], is_new_source: list[int], is_new_target: list[int]
) -> list[tuple[int, int]]:
    """Links each unlinked new target word as its neighbour is, if that translates a new word.

    So both words of "Zhang Wei" come to translate the one new word 张伟, that name in Chinese:

    >>> _grown_links([(0, 0)], [True], [True, True])
    [(0, 0), (0, 1)]
    """
    origin = {j: i for i, j in links}  # the source word that each target word comes from

    def join(word: int, neighbour: int) -> None:
        if word not in origin and neighbour in origin and is_new_source[origin[neighbour]]:
            origin[word] = origin[neighbour]

    new_words = [j for j, is_new in enumerate(is_new_target) if is_new]
    for j in new_words:
        join(j, j - 1)
    for j in reversed(new_words):
        join(j, j + 1)
    grown = {(i, j) for j, i in origin.items()}
    return sorted(grown.union(links))


def _stems(foundation: Foundation, language: Language, words: Ragged, known: int) -> Ragged:
    """Gives the ids that the aligner takes. It was trained on the ids below `known`.

    If it uses *stems*, all known words that begin alike get one id.
    """
    # A new word that only begins like a known one must not inherit its translations.
    is_new = words.values >= known
    stays_whole = is_new | (not foundation.aligner.config.stem)
    return words.with_values(torch.where(stays_whole, words.values, language.stems[words.values]))


def _align(foundation: Foundation, pairs: Sequence[tuple[Sentence, Sentence]]) -> AlignedCorpus:
    """Adds the words of the pairs to the two vocabularies, and links them."""
    sources = [source for source, _ in pairs]
    targets = [target for _, target in pairs]
    # For each target token, the source token that it repeats, or -1.
    copy_links = [shared_tokens(source, target) for source, target in pairs]
    for source, target, copied in zip(sources, targets, copy_links, strict=True):
        # A number that the other side lacks becomes a plain word, so that 3 may translate "three".
        release_numerals(source, target, copied)

    source_language = foundation.source_language
    target_language = foundation.target_language
    known_sources, known_targets = foundation.aligner.sizes
    source_language.extend(sources)
    source_words = source_language.encode(sources)
    source_stems = _stems(foundation, source_language, source_words, known_sources)
    target_language.extend(targets)
    target_words = target_language.encode(targets)
    target_stems = _stems(foundation, target_language, target_words, known_targets)

    copies = Ragged.from_lists(copy_links, foundation.device)
    hints = hints_for(foundation.encoder, sources, targets, copies)
    links = foundation.aligner.align(source_stems, target_stems, hints)

    is_new_source = source_words.with_values(source_words.values >= known_sources).tolist()
    is_new_target = target_words.with_values(target_words.values >= known_targets).tolist()
    packed_links = []
    for row, pair_links in enumerate(unpacked_lists(links)):
        grown = _grown_links(pair_links, is_new_source[row], is_new_target[row])
        packed_links.append([i << 32 | j for i, j in grown])  # as `ops.hashing.pack` does
    links = Ragged.from_lists(packed_links, foundation.device)
    # `tie_literals` links each literal to its own copy.
    return AlignedCorpus(source_words, target_words, links).tie_literals(copies)


def _add_examples(foundation: Foundation, sources: Sequence[str], targets: Sequence[str]) -> None:
    """Puts the pairs into the memory, the examples and the lexicon."""
    require_pairs(sources, targets)
    source_language = foundation.source_language
    target_language = foundation.target_language
    sources = [source_language.clean(line) for line in sources]
    targets = [" ".join(line.strip().splitlines()) for line in targets]
    _require_both_sides(sources, [target_language.clean(line) for line in targets])

    # Of the pairs with the same source, only the last becomes an example.
    last_row = {text: row for row, text in enumerate(sources)}
    pairs = {}
    for text, row in last_row.items():
        pairs[row] = (source_language.tokenize(text), target_language.tokenize(targets[row]))

    limit = foundation.config.max_length
    example_rows = []
    for row, (source, target) in reversed(pairs.items()):  # examples are kept latest first
        if len(source) <= limit and len(target) <= limit:
            example_rows.append(row)
    too_long = len(pairs) - len(example_rows)
    if too_long:
        message = "%d pairs have over %d tokens, so serve only as exact matches"
        logger.warning(message, too_long, limit)

    aligned = None
    if example_rows:
        aligned = _align(foundation, [pairs[row] for row in example_rows])
    replaced_examples = foundation.memory.add(sources, targets, example_rows)
    foundation.examples.add(aligned, replaced_examples)
    all_added = foundation.examples[foundation.examples.added]
    foundation.lexicon.count_added(
        all_added, len(source_language.vocabulary), len(target_language.vocabulary)
    )


@torch.no_grad()
def add_pairs(
    engine: Engine, sources: Sequence[str], targets: Sequence[str], entries: Sequence[Entry] | None
) -> None:
    """Adds the pairs, and lets each component update its tables.

    `entries` are those of the catalogues, such as PO files, that the pairs come from. They overrule
    the stored entries of the same sources. With None, the stored entries all stay.
    """
    _add_examples(engine.foundation, sources, targets)
    if entries is not None:
        engine.foundation.writer.entries.overrule(sources, entries)
    for component in engine.components.values():
        component.update(engine.foundation)
