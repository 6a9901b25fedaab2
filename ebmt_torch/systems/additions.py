"""Adding sentence pairs to a trained system, with no retraining."""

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


def _check(sources: Sequence[str], targets: Sequence[str]) -> None:
    for number, pair in enumerate(zip(sources, targets, strict=True), 1):
        if not all(pair):
            raise EbmtError(f"pair {number} has an empty side; nothing was added")


def _grown(links: list[tuple[int, int]], new_source: list[int], new_target: list[int]) -> list[int]:
    """An unlinked new word joins a neighbour that translates a new word, as in "Zhang Wei"."""
    origin = {j: i for i, j in links}
    places = [j for j, is_new in enumerate(new_target) if is_new]
    for step, order in ((-1, places), (1, places[::-1])):
        for j in order:
            if j not in origin and j + step in origin and new_source[origin[j + step]]:
                origin[j] = origin[j + step]
    return sorted({i << 32 | j for i, j in (*links, *((i, j) for j, i in origin.items()))})


def _align(foundation: Foundation, pairs: Sequence[tuple[Sentence, Sentence]]) -> AlignedCorpus:
    copy_links = [shared_tokens(*pair) for pair in pairs]
    for pair, row in zip(pairs, copy_links, strict=True):
        release_numerals(*pair, row)
    words = []
    stems = []
    languages: tuple[Language, Language] = foundation.source_language, foundation.target_language
    for language, side, size in zip(
        languages, zip(*pairs, strict=True), foundation.aligner.sizes, strict=True
    ):
        language.extend(side)
        words.append(ids := language.encode(side))
        # A new word that only begins like a known one must not inherit its translations.
        plain = (ids.values >= size) | (not foundation.aligner.config.stem)
        stems.append(ids.with_values(torch.where(plain, ids.values, language.stems[ids.values])))
    hints = Ragged.from_lists(copy_links, foundation.device)
    sources, targets = zip(*pairs, strict=True)
    links = foundation.aligner.align(
        stems[0], stems[1], hints_for(foundation.encoder, sources, targets, hints)
    )
    is_new = [
        side.with_values(side.values >= n).tolist()
        for side, n in zip(words, foundation.aligner.sizes, strict=True)
    ]
    links = Ragged.from_lists(list(map(_grown, unpacked_lists(links), *is_new)), foundation.device)
    return AlignedCorpus(words[0], words[1], links).tie_literals(hints)


def _add_examples(foundation: Foundation, sources: Sequence[str], targets: Sequence[str]) -> None:
    require_pairs(sources, targets)
    source = foundation.source_language
    target = foundation.target_language
    memory = foundation.memory
    sources = [source.clean(line) for line in sources]
    targets = [" ".join(line.strip().splitlines()) for line in targets]
    _check(sources, list(map(target.clean, targets)))
    latest = {text: row for row, text in enumerate(sources)}
    pairs = {
        row: (source.tokenize(text), target.tokenize(targets[row])) for text, row in latest.items()
    }
    rows = [
        row for row in reversed(pairs) if max(map(len, pairs[row])) <= foundation.config.max_length
    ]
    if len(rows) < len(pairs):
        limit = foundation.config.max_length
        count = len(pairs) - len(rows)
        logger.warning("%d pairs have over %d tokens, so serve only as exact matches", count, limit)
    corpus = _align(foundation, [pairs[row] for row in rows]) if rows else None
    foundation.examples.add(corpus, memory.add(sources, targets, rows))
    added = foundation.examples[foundation.examples.added]
    foundation.lexicon.count_added(added, len(source.vocabulary), len(target.vocabulary))


@torch.no_grad()
def add_pairs(
    engine: Engine, sources: Sequence[str], targets: Sequence[str], entries: Sequence[Entry] | None
) -> None:
    """`entries` are those of the catalogues that the pairs come from. None leaves all as stored."""
    _add_examples(engine.foundation, sources, targets)
    if entries is not None:
        engine.foundation.writer.entries.overrule(sources, entries)
    for component in engine.components.values():
        component.update(engine.foundation)
