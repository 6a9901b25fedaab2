"""Making a search write given phrases, and still choose the words around them."""

from torch.nn.functional import pad

from ebmt_torch.ops.ragged import length_mask, take, tally_of, where_true
from ebmt_torch.ops.segments import equal_ranges
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import NONTERMINAL


def forcing(options: Options, terms: Options) -> Options:
    """An option that touches a term's words must hold all of them, and write its translation."""
    option, term = equal_ranges(terms.sentence.contiguous(), options.sentence)
    spans = take(options.spans, option)
    (start, end) = take(terms.spans[:, 0], term).T
    shared = (spans[:, :, 1].minimum(end[:, None]) - spans[:, :, 0].maximum(start[:, None])).clamp(
        min=0
    )
    own = shared[:, 0] - shared[:, 1:].sum(1)  # the term's words outside the gaps
    touching = where_true(own > 0)
    option, term, is_whole = (take(x, touching) for x in (option, term, own == end - start))

    written = options[option].ids
    wanted = terms.ids[term]
    windows = pad(written.padded(NONTERMINAL), (0, wanted.width), value=NONTERMINAL).unfold(
        1, wanted.width, 1
    )
    is_free = ~length_mask(wanted.lengths, wanted.width)[:, None]
    has_term = ((windows == wanted.padded()[:, None]) | is_free).all(2).any(1)
    faults = tally_of(option[~(is_whole & has_term)], len(options))
    return options[where_true(faults == 0)] + terms
