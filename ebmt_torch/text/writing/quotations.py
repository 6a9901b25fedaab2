"""Telling whether a text's first quotation mark opens a quotation or closes one.

A straight mark looks the same either way. Marks mostly come in pairs, so the first one opens. But a
speech may run over several lines, and then its last line has only the mark that closes it:

    and that is all." Then she left.

A `Sentence` has its tokens as `words`, and `spaced` says whether a space comes before each.
"""

from collections.abc import Sequence

from ebmt_torch.text.sentence import Sentence

QUOTES = frozenset('"“”„«»')
_BEFORE_AN_OPENING = frozenset("([{=:")
_AFTER_A_CLOSING = frozenset(".,;:!?)")


def quote_positions(words: Sequence[str]) -> list[int]:
    return [position for position, word in enumerate(words) if word in QUOTES]


def _cannot_close(words: Sequence[str], position: int) -> bool:
    return position == 0 or words[position - 1] in _BEFORE_AN_OPENING


def _cannot_open(words: Sequence[str], position: int) -> bool:
    return position == len(words) - 1 or words[position + 1] in _AFTER_A_CLOSING


def _is_written_as_closing(text: Sentence, position: int) -> bool:
    """Whether this mark clings to the text before it, and not to a word after it."""
    if text.spaced[position] or _cannot_close(text.words, position):
        return False
    return _cannot_open(text.words, position) or text.spaced[position + 1]


def starts_in_quotation(text: Sentence) -> bool:
    """Whether the spaces of a written text show that its first quotation mark closes."""
    if QUOTES.isdisjoint(text.words):
        return False
    positions = quote_positions(text.words)
    # Marks take turns. So if the first of an even number closes, the last must open.
    if len(positions) % 2 == 0 and _is_written_as_closing(text, positions[-1]):
        return False
    return _is_written_as_closing(text, positions[0])


def translation_starts_in_quotation(words: Sequence[str], source: Sentence) -> bool:
    """The same for a translation, which has no spaces yet. In doubt, it follows its source."""
    positions = quote_positions(words)
    if not positions or _cannot_close(words, positions[0]):
        return False
    if len(positions) % 2 == 1 and _cannot_open(words, positions[0]):
        return True
    if len(positions) % 2 == 0 and _cannot_open(words, positions[-1]):
        return False
    return starts_in_quotation(source)
