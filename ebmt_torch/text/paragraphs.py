"""Cutting a paragraph into the sentences that a network can translate one by one."""

from itertools import pairwise

from ebmt_torch.text.glossary import Glossary
from ebmt_torch.text.sentence import Sentence


def _is_open(text: str) -> bool:
    quotes = sum(map(text.count, '"“”„«»'))
    return quotes % 2 == 1 or text.count("(") > text.count(")")


def sentences_of(paragraph: Sentence, glossary: Glossary) -> list[Sentence]:
    """It is not cut inside a quotation, brackets or a term."""
    cuts = []
    uses = glossary.uses(paragraph.text)
    for at in paragraph.later_starts:
        before = paragraph[:at].text
        is_in_term = any(x.start < len(before) < x.end for x in uses)
        cuts += [] if is_in_term or _is_open(before) else [at]
    return [paragraph[start:end] for start, end in pairwise([0, *cuts, len(paragraph)])]
