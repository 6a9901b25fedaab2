"""Translations side by side, with their differences marked, and a form to filter them.

Each sentence is an `<article>` with tags, such as `best0` if the first system is best on it, or
`slice1-2` if it is in the third slice of the second fact. The menus of the form choose tags, and
filter.js hides the articles that lack them.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from html import escape
from itertools import groupby

from ebmt_torch.experiments.analysis.texts import Texts, Words
from ebmt_torch.experiments.comparison import TableRow
from ebmt_torch.experiments.page.tables import name_tag
from ebmt_torch.experiments.table import Slices, Table

_LONGEST_COMPARED = 1000  # tokens; the comparison takes time in the square of this
_SEARCHED_CHARACTERS = 8  # how far after one word the next is looked for


def _unshared(words: Words, others: Sequence[Words]) -> set[int]:
    """The positions of the words that any of the other translations lacks there.

    >>> _unshared(["he", "drinks", "tea"], [["he", "eats", "tea"]])
    {1}
    """
    words = words[:_LONGEST_COMPARED]
    positions = set(range(len(words)))
    unshared: set[int] = set()
    for other in others:
        matcher = SequenceMatcher(None, words, other[:_LONGEST_COMPARED], autojunk=False)
        shared: set[int] = set()
        for start, _, size in matcher.get_matching_blocks():
            shared.update(range(start, start + size))
        unshared |= positions - shared
    return unshared


def _marked(
    text: str, words: Words, positions: Collection[int], reference_words: Collection[str]
) -> str:
    """The HTML of a text, with the words at these positions marked as right or wrong.

    `words` are in lower case, and so only serve to find where each is in the text.

    >>> _marked("He drinks Tea", ["he", "drinks", "tea"], {0, 2}, {"tea"})
    '<del>He</del> drinks <ins>Tea</ins>'
    """
    lowered = "".join(character.lower()[0] for character in text)  # just as long as the text
    pieces = []
    end = 0  # of the word before
    for position, word in enumerate(words):
        start = lowered.find(word, end, end + len(word) + _SEARCHED_CHARACTERS)
        if start < 0:  # a letter has changed its length or form in lower case
            rest = text[end:].lstrip()
            start = len(text) - len(rest)
        pieces.append(escape(text[end:start]))
        end = start + len(word)
        surface = escape(text[start:end])
        if position not in positions:
            pieces.append(surface)
        elif word in reference_words:
            pieces.append(f"<ins>{surface}</ins>")
        else:
            pieces.append(f"<del>{surface}</del>")
    pieces.append(escape(text[end:]))
    return "".join(pieces)


def _menu(label: str, options: Mapping[str, str]) -> str:
    """A menu that chooses a tag. `options` has the text to show for each."""
    choices = ['<option value="">any</option>']
    choices += [f'<option value="{tag}">{escape(text)}</option>' for tag, text in options.items()]
    return f"<label>{escape(label)} <select>{''.join(choices)}</select></label>"


def _form(texts: Texts, slicings: Sequence[Slices]) -> Iterator[str]:
    yield '<form><label>containing <input type="search" name="words" dir="auto"></label>'
    for rank in ("best", "worst"):
        options = {f"{rank}{number}": system.name for number, system in enumerate(texts.systems)}
        yield _menu(rank, options)
    for fact_number, slices in enumerate(slicings):
        options = {f"slice{fact_number}-{number}": x for number, x in enumerate(slices.names)}
        yield _menu(slices.fact, options)
    yield '<output name="shown" class="about"></output></form>'


def _tags(source: str, scores: Sequence[float], slicings: Sequence[Slices]) -> list[str]:
    """The tags of one sentence, which has a score for each system."""
    tags = [f"best{number}" for number, score in enumerate(scores) if score == max(scores)]
    tags += [f"worst{number}" for number, score in enumerate(scores) if score == min(scores)]
    for fact_number, slices in enumerate(slicings):
        if source in slices.of_source:
            slice_number = slices.names.index(slices.of_source[source])
            tags.append(f"slice{fact_number}-{slice_number}")
    return tags


def _article(
    rows: Sequence[TableRow], title: str, texts: Texts, slicings: Sequence[Slices]
) -> Iterator[str]:
    """The HTML of one sentence. `rows` has each system's translation, with its score as `title`."""
    source = rows[0]["source"]
    number = rows[0]["sentence"]  # from 1
    tags = _tags(source, [row[title] for row in rows], slicings)
    yield f'<article data-tags="{" ".join(tags)}"><div class="given">'
    yield f'<div><small>sentence {number}</small><p dir="auto">{escape(source)}</p></div>'
    yield f'<div><small>reference</small><p dir="auto">{escape(rows[0]["reference"])}</p></div>'
    yield '</div><div class="outputs">'
    reference_words: set[str] = set()
    for reference in texts.all_references[number - 1]:
        reference_words.update(reference)
    baseline = texts.comparison.baseline
    outputs = {}
    for row, system in zip(rows, texts.systems, strict=True):
        outputs[system] = texts.cut_target(row["output"])
    for row, system in zip(rows, texts.systems, strict=True):
        # The baseline is held against all the others, and each of those against the baseline.
        if system is baseline:
            others = [outputs[other] for other in texts.systems if other is not baseline]
        else:
            others = [outputs[baseline]]
        words = outputs[system]
        text = _marked(row["output"], words, _unshared(words, others), reference_words)
        name = name_tag(system.name, texts.comparison.systems.index(system))
        yield f'<div><small>{name} {row[title]:.0f}</small><p dir="auto">{text}</p></div>'
    yield "</div></article>"


def side_by_side(table: Table, texts: Texts, slicings: Sequence[Slices]) -> Iterator[str]:
    """The HTML of the table of sentences. `slicings` has the test set's slices by each fact."""
    yield from _form(texts, slicings)
    for _, rows in groupby(table.rows, lambda row: row["sentence"]):
        yield from _article(list(rows), table.title, texts, slicings)
