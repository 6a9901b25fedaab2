"""Making a search write the terms of a glossary, and still choose the words around them."""

from collections.abc import Iterator

from torch.nn.functional import pad

from ebmt_torch.components.batch import Batch
from ebmt_torch.ops.ragged import length_mask, take, tally_of, where_true
from ebmt_torch.ops.segments import equal_ranges
from ebmt_torch.search.forest import HOLE
from ebmt_torch.search.options import Options
from ebmt_torch.text.glossary import CARRIED
from ebmt_torch.text.messages.marks import size_of
from ebmt_torch.text.messages.projection import token_ends


def _spans(batch: Batch) -> Iterator[tuple[int, int, int, str]]:
    """The uses of terms that start and end with a token."""
    for number, sentence in enumerate(batch.sentences):
        text = sentence.text
        if uses := batch.foundation.glossary.uses(text):
            places = {end: at for at, end in enumerate([0, *token_ends(sentence)])}
            for use in uses:
                start, end = (places.get(size_of(text[:at])) for at in (use.start, use.end))
                if start is not None and end is not None and sentence.words[start] != CARRIED:
                    yield number, start, end, use.targets[0]


def with_terms(options: Options, batch: Batch) -> Options:
    """An option that touches a term's words must hold all of them, and write its translation."""
    if not batch.foundation.glossary.terms or not (rows := list(_spans(batch))):
        return options
    terms = batch.phrases(rows)
    option, term = equal_ranges(terms.sentence.contiguous(), options.sentence)
    spans, (start, end) = take(options.spans, option), take(terms.spans[:, 0], term).T
    shared = (spans[:, :, 1].minimum(end[:, None]) - spans[:, :, 0].maximum(start[:, None])).clamp(
        min=0
    )
    own = shared[:, 0] - shared[:, 1:].sum(1)  # the term's words outside the gaps
    touching = where_true(own > 0)
    option, term, is_whole = (take(x, touching) for x in (option, term, own == end - start))

    written, wanted = options[option].ids, terms.ids[term]
    windows = pad(written.padded(HOLE), (0, wanted.width), value=HOLE).unfold(1, wanted.width, 1)
    is_free = ~length_mask(wanted.lengths, wanted.width)[:, None]
    has_term = ((windows == wanted.padded()[:, None]) | is_free).all(2).any(1)
    faults = tally_of(option[~(is_whole & has_term)], len(options))
    return options[where_true(faults == 0)] + terms
