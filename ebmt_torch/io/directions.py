"""Making sure that a file of pairs translates the right language into the right one."""

import logging
from dataclasses import replace
from itertools import chain, islice

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.guessing import guess_language, is_other_language
from ebmt_torch.text.language_codes import agree, pairs_agree, primary

logger = logging.getLogger(__name__)

_SAMPLE = 1000  # rows


def with_sample(found: PairRows) -> tuple[PairRows, list[list[str]]]:
    """The same rows, and the sources and the targets of the first of them."""
    rest = iter(found.rows)
    first = list(islice(rest, _SAMPLE))
    sides = [[cells[side] for _, cells in first] for side in (0, 1)]
    return replace(found, rows=chain(first, rest)), sides


def _named(source: str | None, target: str | None) -> str:
    return f"{source or 'any'} to {target or 'any'}"


def _check_text(sides: list[list[str]], layout: Layout, name: str) -> None:
    """For a file that does not say its languages. It is not turned, as this is only a guess."""
    wanted = layout.source, layout.target
    if any(code and is_other_language(x, code) for x, code in zip(sides, wanted, strict=True)):
        own = list(map(guess_language, sides))
        remedy = "[2,1] to turn it" if pairs_agree(own[::-1], wanted) else "[1,2] to take it anyway"
        raise EbmtError(
            f"{name} seems to translate {_named(*own)}, not {_named(*wanted)}; "
            f"give columns={remedy}"
        )


def in_direction(found: PairRows, layout: Layout) -> PairRows:
    """A file that says that it translates the other way round is turned."""
    (found, sides), own, name = with_sample(found), found.languages, found.name
    wanted = layout.source, layout.target
    if not any(own) and not layout.columns and not layout.of_terms:
        _check_text(sides, layout, name)
    # A catalogue names one language, and at times that of its sources.
    if not own[0] and not agree(own[1], layout.target):
        source, target = map(guess_language, sides)
        is_plain = primary(target) in ("zh", "ja", "en") and not agree(target, own[1])
        own = (source, target) if is_plain or primary(source) == primary(own[1]) else own
    if pairs_agree(own, wanted):
        return replace(found, languages=own)
    if pairs_agree(own[::-1], wanted):
        logger.info("%s translates the other way round, so its two sides are swapped", name)
        return PairRows(((n, cells[::-1]) for n, cells in found.rows), name, (own[1], own[0]))
    raise EbmtError(f"{name} translates {_named(*own)}, not {_named(*wanted)}")
