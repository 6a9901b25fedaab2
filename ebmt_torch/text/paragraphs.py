"""Cutting a paragraph into the sentences that a network can translate one by one.

A `Sentence` is any tokenised text, even a paragraph, and its `later_starts` are the positions where
its second and later sentences begin. A *term* is a phrase whose translation the user's `Glossary`
fixes.
"""

from itertools import pairwise

from ebmt_torch.text.glossary import Glossary
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.quotations import QUOTES


def _is_open(text: str) -> bool:
    """Whether the text ends inside a quotation or inside brackets."""
    quotes = sum(text.count(mark) for mark in QUOTES)
    return quotes % 2 == 1 or text.count("(") > text.count(")")


def sentences_of(paragraph: Sentence, glossary: Glossary) -> list[Sentence]:
    """Cut a paragraph into sentences, but never inside a quotation, brackets or a term."""
    cuts = []
    uses = glossary.uses(paragraph.text)
    for start in paragraph.later_starts:
        before = paragraph[:start].text
        is_in_term = any(use.start < len(before) < use.end for use in uses)
        if not is_in_term and not _is_open(before):
            cuts.append(start)
    return [paragraph[start:end] for start, end in pairwise([0, *cuts, len(paragraph)])]
