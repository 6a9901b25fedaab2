"""Making a search write the terms of a glossary, and still choose the words around them."""

from collections.abc import Iterator

from ebmt_torch.catalogues.messages.marks import size_of
from ebmt_torch.catalogues.messages.projection import token_ends
from ebmt_torch.components.batch import Batch
from ebmt_torch.search.forcing import forcing
from ebmt_torch.search.options import Options
from ebmt_torch.text.glossary import CARRIED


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
    if not batch.foundation.glossary.terms or not (rows := list(_spans(batch))):
        return options
    return forcing(options, batch.phrases(rows))
