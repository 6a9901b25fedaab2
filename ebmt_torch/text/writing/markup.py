"""Keeping a translation's markup whole: each piece once, and tags nested as in the source.

*Markup* is the tags, placeholders, URLs and code of a sentence, and each is one token. It is
copied, so a translation's `Token` names a piece by its position in the source, in `copy`. That is
-1 for an ordinary word. For the source "<b> Save </b> %s", whose markup is at 0, 2 and 3:

    from the search     </b> Speichern <b> </b>     copies 2, -1, 0, 2
    each piece once     </b> Speichern <b> %s       copies 2, -1, 0, 3
    tags nested         <b> Speichern </b> %s       copies 0, -1, 2, 3
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ebmt_torch.catalogues.messages.placeholders import is_unnumbered
from ebmt_torch.text.literals import MARKUP
from ebmt_torch.text.sentence import Sentence, Token

# <a href="x">, </a> or <br/>
_TAG = re.compile(r"<(?P<closing>/?)(?P<name>[A-Za-z][^\s/>]*)[^>]*?(?P<empty>/?)>")


class _OpenTag(NamedTuple):
    name: str
    position: int


def _paired_tags(source: Sentence) -> dict[int, int]:
    """The position of each closing tag, by that of its opening tag."""
    closing_of = {}
    stack: list[_OpenTag] = []
    for position, word in enumerate(source.words):
        tag = _TAG.fullmatch(source.surfaces[position]) if word == "<tag>" else None
        if tag is None or tag["empty"]:
            continue
        if not tag["closing"]:
            stack.append(_OpenTag(tag["name"], position))
            continue
        for depth in reversed(range(len(stack))):
            if stack[depth].name == tag["name"]:
                closing_of[stack[depth].position] = position
                del stack[depth:]  # the tags inside it that are still open have no partner
                break
    return closing_of


def _is_nested(tags: Sequence[int], closing_of: dict[int, int]) -> bool:
    """Whether, in this order, each closing tag closes the innermost open one."""
    expected = []
    for tag in tags:
        if tag in closing_of:
            expected.append(closing_of[tag])
        elif not expected or expected.pop() != tag:
            return False
    return True


def _each_once(tokens: Sequence[Token], markup: Sequence[int], source_length: int) -> list[Token]:
    """Drop the pieces of markup that are repeated, and add those that are missing."""
    kept = []
    copied = set()
    for token in tokens:
        is_repeated = token.copy in markup and token.copy in copied
        if not is_repeated:
            kept.append(token)
            copied.add(token.copy)
    for position in markup:
        if position not in copied:  # it goes as far into the translation as it was into the source
            place = round(len(kept) * position / max(source_length - 1, 1))
            kept.insert(place, Token(word=0, copy=position))
    return kept


def _in_source_order(copies: Sequence[int], group: set[int]) -> list[int]:
    """Sort the members of `group` among the places that they have. All else stays."""
    in_order = iter(sorted(group))
    return [next(in_order) if copy in group else copy for copy in copies]


def repair_markup(tokens: Sequence[Token], source: Sentence) -> Sequence[Token]:
    """The same translation, with its markup mended."""
    markup = [position for position, word in enumerate(source.words) if word in MARKUP]
    if not markup:
        return tokens
    tokens = _each_once(tokens, markup, len(source))
    copies = [token.copy for token in tokens]

    closing_of = _paired_tags(source)
    paired = {*closing_of.keys(), *closing_of.values()}
    is_nested = _is_nested([copy for copy in copies if copy in paired], closing_of)
    # A program fills placeholders such as %s in order, so they may not change places.
    unnumbered = {position for position in markup if is_unnumbered(source.surfaces[position])}
    copies = _in_source_order(copies, unnumbered)
    if not is_nested:
        copies = _in_source_order(copies, paired)
    return [token._replace(copy=copy) for token, copy in zip(tokens, copies, strict=True)]
