"""Rules cut from the nearest examples at translation time, up to whole-sentence templates.

An edit alignment divides an example into blocks of words that the input has too, and the
mismatches between them. A rule is a phrase pair of the example in which gaps cover every
mismatch, so each run of its words lies within one block.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import SOURCE, TARGET, Occurrences, is_sound, phrase_pairs
from ebmt_torch.ops.hashing import hash_columns, hash_rows, pack
from ebmt_torch.ops.ragged import Ragged, cells, expand, positions, take, tally_of, where_true
from ebmt_torch.ops.segments import best_per_key, top_per_segment
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.text.vocabulary import NONTERMINAL, is_literal

_GAPS_PER_EXAMPLE = 12  # those that waste the fewest matching words are kept
_RULES_PER_GAP_SET = 6  # the longest are kept


def _blocks(place: Tensor) -> tuple[Tensor, Tensor]:
    """[P, J + 2] each: where the block around each column starts and ends in the example."""
    column = positions(place.shape[1], place).expand_as(place)
    continues = pad((place.diff() == 1) & (place[:, :-1] > -2), (1, 0))
    start = column.masked_fill(continues, 0).cummax(1).values
    last = column.masked_fill(continues.roll(-1, 1), place.shape[1]).flip(1).cummin(1).values
    return (start - 1).clamp(min=0), last.flip(1)


def _gaps(place: Tensor, pair: Tensor, spans: Tensor, tight: Tensor) -> Tensor:
    """The phrase pairs that hold a mismatch, lie between two matches, and waste fewest words."""
    start, end = spans[:, SOURCE].T
    before = cells(place, pair, start)
    after = cells(place, pair, end + 1)
    matches = (place >= 0).cumsum(1)
    inside = cells(matches, pair, end) - cells(matches, pair, start)
    differs = (inside < end - start) | (after - before - 1 != end - start)
    usable = where_true(tight & differs & (before > -2) & (after > before + 1))
    best = top_per_segment(-take(inside, usable), take(pair, usable), _GAPS_PER_EXAMPLE)
    return take(usable, best).sort().values


def _gap_sets(
    gaps: Tensor, pair: Tensor, spans: Tensor, block_end: Tensor
) -> tuple[Tensor, Tensor]:
    """The first and the last gap of each set: one alone, or two with one block between them."""
    start, end = spans[:, SOURCE].T
    keys = pack(take(pair, gaps), take(start, gaps))
    owner = take(pair, gaps)
    stop = take(end, gaps)
    lowest = torch.searchsorted(keys, pack(owner, stop + 1))
    highest = torch.searchsorted(keys, pack(owner, cells(block_end, owner, stop + 1)), right=True)
    row, rank = expand((highest - lowest).clamp(min=0))
    one = take(gaps, row)
    two = take(gaps, take(lowest, row) + rank)
    (low, high), (other_low, other_high) = (take(spans[:, TARGET], x).unbind(1) for x in (one, two))
    apart = where_true((high <= other_low) | (other_high <= low))
    return torch.cat([gaps, take(one, apart)]), torch.cat([gaps, take(two, apart)])


def _cut(comparison: Comparison) -> Occurrences:
    """The longest few rules around each set of gaps, and within each block."""
    place = comparison.place
    examples = comparison.examples
    pair, spans, tight = phrase_pairs(examples, place.shape[1] - 2)
    (start, end) = spans[:, SOURCE].T
    (block_start, block_end) = _blocks(place)
    first, last = _gap_sets(_gaps(place, pair, spans, tight[:, TARGET]), pair, spans, block_end)

    # The phrase pairs around each set of gaps, which reach no further than the adjoining blocks.
    keys = pack(pair, start)
    owner = take(pair, first)
    lowest = torch.searchsorted(keys, pack(owner, cells(block_start, owner, take(start, first))))
    row, rank = expand(
        torch.searchsorted(keys, pack(owner, take(start, first)), right=True) - lowest
    )
    whole = take(lowest, row) + rank
    limit = take(cells(block_end, owner, take(end, last) + 1), row)
    fits = (take(end, whole) >= take(take(end, last), row)) & (take(end, whole) <= limit)
    fits = where_true(fits)
    row = take(row, fits)
    whole = take(whole, fits)
    second = last.masked_fill(last == first, -1)

    plain = where_true(
        (cells(place, pair, start + 1) >= 0) & (end <= cells(block_end, pair, start + 1))
    )
    sets = torch.cat([row, len(first) + take(pair, plain) * place.shape[1]])
    sets[len(row) :] += take(cells(block_start, pair, start + 1), plain)
    members = torch.cat(
        [
            torch.stack([whole, take(first, row), take(second, row)], 1),
            pad(plain[:, None], (0, 2), value=-1),
        ]
    )
    found = Occurrences(
        take(pair, members[:, 0]),
        take(pad(spans, (0, 0, 0, 0, 1, 0)), members.view(-1) + 1).view(-1, 3, 2, 2),
    )
    words = found.spans[:, :, SOURCE].diff()[:, :, 0]
    words = words[:, 0] - words[:, 1:].sum(1)
    usable = where_true(is_sound(examples, found) & (words > 1))
    best = top_per_segment(take(words, usable), take(sets, usable), _RULES_PER_GAP_SET)
    return found[take(usable, best)]


def _input_spans(place: Tensor, found: Occurrences) -> Tensor:
    """[N, 3, 2]: the stretches of the input under each rule and its gaps, in source order."""
    start, end = found.spans[:, :, SOURCE].unbind(2)
    row = found.pair[:, None]
    gaps = (
        torch.stack([cells(place, row, start) + 1, cells(place, row, end + 1)], 2)
        * (end > 0)[:, :, None]
    )
    opens = (start[:, 1] == start[:, 0]) & (end[:, 1] > 0)
    first = torch.where(opens, gaps[:, 1, 0], cells(place, found.pair, start[:, 0] + 1))
    closes = end[:, 1:].amax(1) == end[:, 0]
    last = torch.where(closes, gaps[:, 1:, 1].amax(1), cells(place, found.pair, end[:, 0]) + 1)
    return torch.cat([torch.stack([first, last], 1)[:, None], gaps[:, 1:]], 1)


def _outputs(comparison: Comparison, found: Occurrences) -> Ragged:
    examples = comparison.examples
    places, gap = found.symbols(TARGET)
    pair = take(found.pair, places.owner)
    token = take(examples.target.offsets, pair) + places.values
    words = take(examples.target.values, token)
    copies = copy_tokens(cells(comparison.place, pair, take(examples.origins, token) + 1), words)
    return places.with_values(
        torch.where(is_literal(words), copies, words).masked_fill(gap > 0, NONTERMINAL)
    )


def example_options(comparison: Comparison, lexicon: Lexicon) -> Options:
    """A rule that several examples give takes its features from the nearest of them."""
    pairs = comparison.pairs
    examples = comparison.examples
    found = _cut(comparison)
    spans = _input_spans(comparison.place, found)
    outputs = _outputs(comparison, found)
    target_start = found.spans[:, 1:, TARGET, 0]
    swapped = (spans[:, 2, 1] > 0) & (target_start[:, 1] < target_start[:, 0])
    spans = torch.where(
        swapped[:, None, None], torch.cat([spans[:, :1], spans[:, 1:].flip(1)], 1), spans
    )

    sentence = take(pairs.sentence, found.pair)
    similarity = take(pairs.similarity, found.pair)
    keys = hash_columns(sentence, hash_rows(outputs), *spans.flatten(1).T)
    best, member = best_per_key(similarity, keys)
    support = tally_of(member, len(best))
    best, order = best.sort()  # the order of keys would make ties depend on the batch
    found = found[best]
    spans, sentence, similarity = (take(x, best) for x in (spans, sentence, similarity))
    of_source, of_target = lexicon.token_weights(examples)
    widths = spans.diff()[:, :, 0]
    words = widths[:, 0] - widths[:, 1:].sum(1)
    labels = Labels.of(
        outputs[best],
        example_rules=1,
        example_length=words,
        example_similarity=words * similarity,
        example_support=take(support, order).log(),
        example_gaps=(widths[:, 1:] > 0).sum(1),
        swaps=take(swapped, best),
        lexical_target=found.terminal_sum(examples.target.with_values(of_target), TARGET),
        lexical_source=found.terminal_sum(examples.source.with_values(of_source), SOURCE),
    ).cut_from(take(pairs.example, found.pair))
    return Options(sentence, spans, positions(len(best), best), labels).with_loose_gaps()
