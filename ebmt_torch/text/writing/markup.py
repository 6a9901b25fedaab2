"""Keeping a translation's markup whole: each piece once, and tags nested as in the source."""

import re
from collections.abc import Sequence

from ebmt_torch.catalogues.messages.placeholders import is_unnumbered
from ebmt_torch.text.literals import MARKUP
from ebmt_torch.text.sentence import Sentence, Token

_TAG = re.compile(r"<(/?)([A-Za-z][^\s/>]*)[^>]*?(/?)>")


def _pairs(source: Sentence) -> list[tuple[int, int]]:
    """The positions of the opening and closing tags that belong together."""
    pairs = []
    stack = list[tuple[str, int]]()
    for at, (word, surface) in enumerate(zip(source.words, source.surfaces, strict=True)):
        if word == "<tag>" and (tag := _TAG.fullmatch(surface)) and not tag[3]:
            names = [name for name, _ in stack]
            if not tag[1]:
                stack.append((tag[2], at))
            elif tag[2] in names:
                depth = len(names) - 1 - names[::-1].index(tag[2])
                pairs.append((stack[depth][1], at))
                del stack[depth:]
    return pairs


def _is_nested(order: Sequence[int], pairs: Sequence[tuple[int, int]]) -> bool:
    closing = dict(pairs)
    stack = []
    for at in order:
        if at in closing:
            stack.append(closing[at])
        elif not stack or stack.pop() != at:
            return False
    return True


def repair_markup(tokens: Sequence[Token], source: Sentence) -> Sequence[Token]:
    """The same output, with its markup mended."""
    wanted = [at for at, word in enumerate(source.words) if word in MARKUP]
    if not wanted:
        return tokens
    kept: list[Token] = []
    for token in tokens:
        if token.copy not in wanted or all(token.copy != other.copy for other in kept):
            kept.append(token)
    for at in wanted:
        if all(token.copy != at for token in kept):  # it keeps its relative place
            kept.insert(round(len(kept) * at / max(len(source) - 1, 1)), Token(0, at))
    places = [token.copy for token in kept]
    pairs = _pairs(source)
    tags = {at for pair in pairs for at in pair}
    blanks = {at for at in wanted if is_unnumbered(source.surfaces[at])}
    for group in (blanks, set() if _is_nested([x for x in places if x in tags], pairs) else tags):
        in_order = iter(sorted(group))
        places = [next(in_order) if at in group else at for at in places]
    return [token._replace(copy=at) for token, at in zip(kept, places, strict=True)]
