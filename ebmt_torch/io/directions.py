"""Making sure that a file of pairs translates the right language into the right one.

If the file declares the wanted languages the other way round, its sides are swapped. If it declares
none, they are guessed from its first rows, and a clear mismatch is refused.
"""

import logging
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.guessing import guess_language, is_other_language
from ebmt_torch.text.language_codes import agree, pairs_agree, primary

logger = logging.getLogger(__name__)

_SAMPLE = 1000  # rows


class Sample(NamedTuple):
    """The two sides of the first rows of a corpus."""

    sources: list[str]
    targets: list[str]


def with_sample(pairs: PairRows) -> tuple[PairRows, Sample]:
    """Take a sample. Rows can be read only once, so this also gives all of them back."""
    rest = iter(pairs.rows)
    head = list(islice(rest, _SAMPLE))
    sources = [cells[0] for _, cells in head]
    targets = [cells[1] for _, cells in head]
    return replace(pairs, rows=chain(head, rest)), Sample(sources, targets)


def _direction(source: str | None, target: str | None) -> str:
    return f"{source or 'any'} to {target or 'any'}"


def _contradicts(lines: list[str], wanted: str | None) -> bool:
    return is_other_language(lines, wanted) if wanted else False


def _require_wanted_text(sample: Sample, layout: Layout, name: str) -> None:
    """Check a file that does not say its languages. It is never turned, as this is only a guess."""
    if _contradicts(sample.sources, layout.source) or _contradicts(sample.targets, layout.target):
        source = guess_language(sample.sources)
        target = guess_language(sample.targets)
        is_reversed = pairs_agree((target, source), (layout.source, layout.target))
        remedy = "[2,1] to turn it" if is_reversed else "[1,2] to take it anyway"
        raise EbmtError(
            f"{name} seems to translate {_direction(source, target)}, "
            f"not {_direction(layout.source, layout.target)}; give columns={remedy}"
        )


def _catalogue_languages(declared: str, sample: Sample) -> tuple[str, str]:
    """A catalogue names one language. That should be its targets', but at times is its sources'."""
    source = guess_language(sample.sources)
    target = guess_language(sample.targets)
    is_safe_guess = primary(target) in ("zh", "ja", "en")
    targets_differ = is_safe_guess and not agree(target, declared)
    if targets_differ or primary(source) == primary(declared):
        return source, target
    return "", declared


def in_direction(pairs: PairRows, layout: Layout) -> PairRows:
    """Give the pairs in the direction that `layout` asks for, or refuse them.

    >>> french_first = PairRows([(1, ["un chat", "a cat"])], languages=("fr", "en"))
    >>> list(in_direction(french_first, Layout(source="en", target="fr")).rows)
    [(1, ['a cat', 'un chat'])]
    """
    pairs, sample = with_sample(pairs)
    name = pairs.name
    source, target = pairs.languages
    if not (source or target or layout.columns or layout.of_terms):
        _require_wanted_text(sample, layout, name)
    if not source and not agree(target, layout.target):
        source, target = _catalogue_languages(target, sample)

    wanted = (layout.source, layout.target)
    if pairs_agree((source, target), wanted):
        return replace(pairs, languages=(source, target))
    if pairs_agree((target, source), wanted):
        logger.info("%s translates the other way round, so its two sides are swapped", name)
        swapped = ((number, cells[::-1]) for number, cells in pairs.rows)
        return PairRows(swapped, name, (target, source))
    raise EbmtError(
        f"{name} translates {_direction(source, target)}, "
        f"not {_direction(layout.source, layout.target)}"
    )
