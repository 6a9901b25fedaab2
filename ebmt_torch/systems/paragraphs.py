"""A network is best on single sentences, so a paragraph stays whole only if it has a near match."""

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.text.paragraphs import sentences_of
from ebmt_torch.text.sentence import Sentence

_NEAR_MATCH = 0.5  # from this match on, a stored paragraph is worth more than the cut


def cut_paragraphs(foundation: Foundation, lines: list[list[Sentence]]) -> list[list[Sentence]]:
    parts = {id(each): sentences_of(each, foundation.glossary) for line in lines for each in line}
    if paragraphs := [each for line in lines for each in line if len(parts[id(each)]) > 1]:
        language = foundation.source_language
        memory = foundation.memory
        pairs = foundation.examples.nearest(language.encode(paragraphs), 1, exact=False)
        sources = memory.sources.texts(memory.rows_of(pairs.example))
        for row, match, source in zip(
            pairs.sentence.tolist(), pairs.similarity.tolist(), sources, strict=True
        ):
            if match >= _NEAR_MATCH and language.tokenize(source).later_starts:
                parts[id(paragraphs[row])] = [paragraphs[row]]
    return [[part for each in line for part in parts[id(each)]] for line in lines]
