"""Cutting paragraphs into sentences, for a translator whose final pass is a neural network.

A network is best on single sentences. So a paragraph stays whole only if the corpus has a paragraph
that nearly matches it, as that example is worth more than the cut.

The `Foundation` holds the corpus's pairs, its *examples*. The *match* of two texts is 1 minus their
edit distance in tokens over the longer length. A *segment* is a tokenised piece of a line. It is a
`Sentence` object even if it has several sentences, and `later_starts` then says where those after
the first begin.
"""

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.text.paragraphs import sentences_of
from ebmt_torch.text.sentence import Sentence

_NEAR_MATCH = 0.5  # a paragraph stays whole only if its example matches at least this well


def _with_near_match(foundation: Foundation, paragraphs: list[Sentence]) -> list[Sentence]:
    """Gives the paragraphs whose nearest example is close, and has several sentences too."""
    if not paragraphs:
        return []
    language = foundation.source_language
    memory = foundation.memory
    nearest = foundation.examples.nearest(language.encode(paragraphs), 1, exact=False)
    example_sources = memory.sources.texts(memory.rows_of(nearest.example))
    rows = nearest.sentence.tolist()
    matches = nearest.similarity.tolist()
    matched = []
    for row, match, example_source in zip(rows, matches, example_sources, strict=True):
        if match >= _NEAR_MATCH and language.tokenize(example_source).later_starts:
            matched.append(paragraphs[row])
    return matched


def cut_paragraphs(foundation: Foundation, lines: list[list[Sentence]]) -> list[list[Sentence]]:
    """Takes the segments of each line, and gives them with the paragraphs among them cut up."""
    parts_of = {}  # by a segment's `id`, as it cannot be hashed
    paragraphs = []
    for line in lines:
        for segment in line:
            parts = sentences_of(segment, foundation.glossary)
            parts_of[id(segment)] = parts
            if len(parts) > 1:
                paragraphs.append(segment)
    for paragraph in _with_near_match(foundation, paragraphs):
        parts_of[id(paragraph)] = [paragraph]

    cut_lines = []
    for line in lines:
        cut_line = []
        for segment in line:
            cut_line += parts_of[id(segment)]
        cut_lines.append(cut_line)
    return cut_lines
