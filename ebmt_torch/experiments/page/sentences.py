"""Translations side by side, with their differences marked, and a form to filter them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from html import escape
from itertools import groupby

from ebmt_torch.experiments.analysis.texts import Texts, Words
from ebmt_torch.experiments.comparison import TableRow
from ebmt_torch.experiments.page.tables import name_tag
from ebmt_torch.experiments.table import Slices, Table

_LONGEST_COMPARED = 1000  # tokens; the comparison takes time in the square of this


def _unshared(words: Words, others: Sequence[Words]) -> set[int]:
    """The places of the words that any of the other translations lacks there."""
    own = words[:_LONGEST_COMPARED]
    shared = set(range(len(own)))
    for other in others:
        matcher = SequenceMatcher(None, own, other[:_LONGEST_COMPARED], autojunk=False)
        blocks = matcher.get_matching_blocks()
        shared &= {start + step for start, _, size in blocks for step in range(size)}
    return set(range(len(own))) - shared


def _marked(text: str, words: Words, places: Collection[int], wanted: Collection[str]) -> str:
    """The text as it was written. Its words are in lower case, and so only serve to find places."""
    folded = "".join(character.lower()[0] for character in text)
    pieces = []
    end = 0
    for place, word in enumerate(words):
        start = folded.find(word, end, end + len(word) + 8)
        if start < 0:  # a letter has changed its length or form in lower case
            rest = text[end:].lstrip()
            start = len(text) - len(rest)
        surface = escape(text[start : start + len(word)])
        tag = "ins" if word in wanted else "del"
        pieces.append(escape(text[end:start]))
        pieces.append(f"<{tag}>{surface}</{tag}>" if place in places else surface)
        end = start + len(word)
    return "".join(pieces) + escape(text[end:])


def _menu(label: str, options: Mapping[str, str]) -> str:
    """`options` has the text of each tag."""
    choices = (f'<option value="{tag}">{escape(text)}</option>' for tag, text in options.items())
    whole = '<option value="">any</option>' + "".join(choices)
    return f"<label>{escape(label)} <select>{whole}</select></label>"


def _form(texts: Texts, slices: Sequence[Slices]) -> Iterator[str]:
    yield '<form><label>containing <input type="search" name="words" dir="auto"></label>'
    for rank in ("best", "worst"):
        yield _menu(rank, {f"{rank}{at}": x.name for at, x in enumerate(texts.systems)})
    for number, each in enumerate(slices):
        yield _menu(each.fact, {f"slice{number}-{at}": x for at, x in enumerate(each.names)})
    yield '<output name="shown" class="about"></output></form>'


def _article(
    rows: Sequence[TableRow], title: str, texts: Texts, slices: Sequence[Slices]
) -> Iterator[str]:
    """`rows` has each system's translation of one sentence."""
    source = rows[0]["source"]
    number = rows[0]["sentence"]
    scores = [row[title] for row in rows]
    tags = [f"best{at}" for at, score in enumerate(scores) if score == max(scores)]
    tags += [f"worst{at}" for at, score in enumerate(scores) if score == min(scores)]
    for at, each in enumerate(slices):
        if source in each.of_source:
            tags.append(f"slice{at}-{each.names.index(each.of_source[source])}")
    yield f'<article data-tags="{" ".join(tags)}"><div class="given">'
    yield f'<div><small>sentence {number}</small><p dir="auto">{escape(source)}</p></div>'
    yield f'<div><small>reference</small><p dir="auto">{escape(rows[0]["reference"])}</p></div>'
    yield '</div><div class="outputs">'
    wanted = {word for words in texts.all_references[number - 1] for word in words}
    outputs = [texts.cut_target(row["output"]) for row in rows]
    of_baseline = outputs[texts.systems.index(texts.comparison.baseline)]
    for row, system, words in zip(rows, texts.systems, outputs, strict=True):
        others = [x for x in outputs if x is not words] if words is of_baseline else [of_baseline]
        text = _marked(row["output"], words, _unshared(words, others), wanted)
        name = name_tag(system.name, texts.comparison.systems.index(system))
        yield f'<div><small>{name} {row[title]:.0f}</small><p dir="auto">{text}</p></div>'
    yield "</div></article>"


def side_by_side(table: Table, texts: Texts, slices: Sequence[Slices]) -> Iterator[str]:
    yield from _form(texts, slices)
    for _, rows in groupby(table.rows, lambda row: row["sentence"]):
        yield from _article(list(rows), table.title, texts, slices)
