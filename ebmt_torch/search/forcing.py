"""Making a search write given phrases, and still choose the words around them.

An *option* offers the search a translation for a span of the input. It may have up to two *gaps*,
which other options fill. `Options.spans` has the start and end of the span and of each gap, and
`Options.ids` the target words. A *term* is an option that must be used. Every option that would
translate the term's words in another way is taken out, and the term itself is added.

If the term is "hard disk -> disque dur", then:

    the hard disk -> le disque dur    stays, as it covers the term and writes its translation
    the X         -> le X             stays, as the term lies in its gap
    the hard disk -> le disque        goes, as it lacks the translation
    disk          -> disque           goes, as it covers only a part of the term
"""

from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import Ragged, count_each, length_mask, take, where_true
from ebmt_torch.ops.segments import equal_ranges
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import NONTERMINAL


def forcing(options: Options, terms: Options) -> Options:
    """Keep the options that leave each term alone, or cover it whole and write its translation.

    `terms` must be sorted by sentence. They are added to the result.
    """
    option, term = equal_ranges(terms.sentence.contiguous(), options.sentence)  # pairs by sentence
    term_start, term_end = take(terms.spans[:, 0], term).T
    covered = _covered_words(take(options.spans, option), term_start, term_end)

    touching = where_true(covered > 0)
    option = take(option, touching)
    term = take(term, touching)
    covers_all = take(covered == term_end - term_start, touching)
    writes_term = _contains(options[option].ids, terms.ids[term])
    # A count for each option.
    faults = count_each(option[~(covers_all & writes_term)], len(options))
    return options[where_true(faults == 0)] + terms


def _covered_words(spans: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """Count the words of start:end that lie within each option [N, 3, 2], but not in its gaps."""
    overlap = spans[:, :, 1].minimum(end[:, None]) - spans[:, :, 0].maximum(start[:, None])
    overlap = overlap.clamp(min=0)  # [N, 3]: with the option's span, and with its two gaps
    return overlap[:, 0] - overlap[:, 1:].sum(1)


def _contains(texts: Ragged, phrases: Ragged) -> Tensor:
    """Say whether each of N texts has its phrase as a run of words.

    >>> _contains(Ragged.from_lists([[7, 8, 9], [7, 8]]), Ragged.from_lists([[8, 9], [9]])).tolist()
    [True, False]
    """
    width = phrases.width
    padded = pad(texts.padded(NONTERMINAL), (0, width), value=NONTERMINAL)  # it equals no word
    windows = padded.unfold(1, width, 1)  # [N, starts, width]
    is_past_phrase = ~length_mask(phrases.lengths, width)[:, None]
    agrees = (windows == phrases.padded()[:, None]) | is_past_phrase
    return agrees.all(2).any(1)
