"""Whether a language writes a line back as it was, from its tokens."""

from collections.abc import Sequence

from ebmt_torch.catalogues.messages.marks import without_marks
from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.normalize import convert_script
from ebmt_torch.text.sentence import Token
from ebmt_torch.text.vocabulary import UNK
from ebmt_torch.text.writing.case import case_of

_MOST_LINES = 2000


def written_again(language: Language, line: str) -> str:
    """From its words and their case. Literals and unknown words are copied, as from a source."""
    sentence = language.tokenize(line)
    tokens = []
    for place, number in enumerate(language.vocabulary.encode(sentence.words)):
        is_copied = number == UNK or sentence.words[place] in KINDS
        tokens.append(Token(number, place if is_copied else -1, case_of(sentence.surfaces[place])))
    return language.detokenize(tokens, sentence)


def changed_lines(language: Language, lines: Sequence[str]) -> tuple[list[tuple[str, str]], int]:
    """Of evenly spaced lines: those that change, with what they become; and how many were tried.

    Doubled spaces do not count. Nor does the markup around words, which translation puts back from
    its source, or a Chinese script that is converted by choice.
    """
    sample = lines[:: len(lines) // _MOST_LINES + 1]
    changed = []
    for line in sample:
        wanted = " ".join(filter(None, without_marks(line)[0].split(" ")))
        if language.config.code == "zh":
            wanted = convert_script(wanted, language.config.script)
        if (written := written_again(language, line)) != wanted:
            changed.append((wanted, written))
    return changed, len(sample)
