"""Whether a language writes a line back as it was, from its tokens.

A `Language` is a tokeniser with its detokeniser. The models see only words in lower case, so the
detokeniser must restore the spaces and the punctuation's form from what the corpus usually does. If
that writes "Hello, you", then the line "Hello , you" comes back changed. *Literals* are tokens such
as numbers and URLs, which are copied.
"""

from collections.abc import Sequence

from ebmt_torch.catalogues.messages.marks import without_marks
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import evenly_spaced
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.normalize import convert_script, with_single_spaces
from ebmt_torch.text.sentence import Token
from ebmt_torch.text.vocabulary import UNK
from ebmt_torch.text.writing.case import case_of

_MOST_LINES = 2000


def _written_again(language: Language, line: str) -> str:
    """Write a line from its words and their case. Literals and unknown words are copied."""
    sentence = language.tokenize(line)
    tokens = []
    for position, word_id in enumerate(language.vocabulary.encode(sentence.words)):
        is_copied = word_id == UNK or sentence.words[position] in KINDS
        copy = position if is_copied else -1
        tokens.append(Token(word_id, copy, case_of(sentence.surfaces[position])))
    return language.detokenize(tokens, sentence)


def changed_lines(language: Language, lines: Sequence[str]) -> tuple[list[tuple[str, str]], int]:
    """Try a sample. Returns the lines that change, each with what it becomes, and the sample size.

    Doubled spaces do not count. Nor does the markup around words, which translation puts back from
    its source, or a Chinese script that is converted by choice.
    """
    sample = evenly_spaced(lines, _MOST_LINES)
    changed = []
    for line in sample:
        bare, _ = without_marks(line)
        wanted = with_single_spaces(bare)
        if language.config.code == "zh":
            wanted = convert_script(wanted, language.config.script)
        written = _written_again(language, line)
        if written != wanted:
            changed.append((wanted, written))
    return changed, len(sample)
