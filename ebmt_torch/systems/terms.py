"""Making a search write the terms of a glossary, and still choose the words around them.

An *option* offers the search one translation for a span of an input, and `Options` holds all those
of a `Batch` of sentences. Each use of a term in an input becomes an option for its span. Any other
option that touches the term's words stays only if it covers all of them and writes the term's
translation. If the glossary demands "Festplatte" for "hard disk":

    "hard disk"         as "Festplatte"         is added
    "the hard disk"     as "die Festplatte"     stays
    "the hard disk"     as "die Platte"         goes, as it lacks the term
    "hard"              as "hart"               goes, as it covers only a part
"""

from collections.abc import Iterator
from typing import NamedTuple

from ebmt_torch.catalogues.messages.marks import size_of
from ebmt_torch.catalogues.messages.projection import token_ends
from ebmt_torch.components.batch import Batch
from ebmt_torch.search.forcing import forcing
from ebmt_torch.search.options import Options
from ebmt_torch.text.glossary import CARRIED


class _TermSpan(NamedTuple):
    """The tokens start:end of one sentence of a batch, and the text that they must become."""

    sentence: int
    start: int
    end: int
    translation: str


def _term_spans(batch: Batch) -> Iterator[_TermSpan]:
    """Yields the uses of terms that start and end where a token does."""
    for number, sentence in enumerate(batch.sentences):
        text = sentence.text
        uses = batch.foundation.glossary.uses(text)
        if not uses:
            continue
        # A use is a span of characters. Text and tokens agree on those that are not spaces, which
        # is what `size_of` and `token_ends` count.
        boundaries = [0, *token_ends(sentence)]
        tokens_before = {size: count for count, size in enumerate(boundaries)}
        for use in uses:
            start = tokens_before.get(size_of(text[: use.start]))
            end = tokens_before.get(size_of(text[: use.end]))
            if start is None or end is None:
                continue
            if sentence.words[start] != CARRIED:  # else the term has been replaced already
                yield _TermSpan(number, start, end, use.targets[0])


def with_terms(options: Options, batch: Batch) -> Options:
    """Gives the options, changed so that every translation has the glossary's terms."""
    if not batch.foundation.glossary.terms:
        return options
    spans = list(_term_spans(batch))
    if not spans:
        return options
    return forcing(options, batch.phrases(spans))
