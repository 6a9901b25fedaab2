"""A Japanese sentence's case frame, from a parse: its root chunk, and the chunks that depend on it.

A chunk is a content word with its particles and endings. The parse comes from GiNZA, or from a
file in the format of CoNLL-U or of the parser KNP.

A frame lists spans of characters in the text without spaces: the root's, and then each dependent's.
It is empty for a sentence that has no single root.

In 本を読む, "read a book", the root 読む has the characters 2:4, and its dependent 本を, "book"
with the object particle, has 0:2. The voice classifier reads these chunks to
tell whether the sentence is passive, potential or neither. A `Word` of a parse has its
`form`, the position of its `head`, and its `relation` to that.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain
from typing import NamedTuple

from ebmt_torch.errors import EbmtError
from ebmt_torch.io import pipelines
from ebmt_torch.io.formats.columns import Word, ancestors, is_conllu, parse_conllu
from ebmt_torch.limits import MAX_TREE_WORDS, require_within
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.text.normalize import normalize


class Span(NamedTuple):
    """The characters start:end of a text."""

    start: int
    end: int


Frame = list[Span]


# A word with one of these relations is in the same chunk as its head.
_WITHIN_CHUNK = frozenset(["aux", "case", "compound", "cop", "fixed", "mark", "nummod", "punct"])
# It matches "* 2D" and "* 0 2D", which start a chunk that depends on chunk 2. The root has -1.
_KNP_CHUNK = re.compile(r"\* (?:\d+ )?(-?\d{1,6})[DPAI](?: |$)")
# It matches "+ 3D", which starts a smaller unit within a chunk.
_KNP_PHRASE = re.compile(r"\+ (?:\d+ )?-?\d+[DPAI](?: |$)")
_LONGEST_TEXT = 1000  # characters; a longer text is not one sentence
_REMEDY = "run `pip install 'ebmt-torch[ja]'`, or choose parser=rules for the voice model"


def compact(text: str) -> str:
    """The text normalised and without spaces. A frame's offsets count in this."""
    return normalize(text).replace(" ", "")


def _chunk_head(tree: Sequence[Word], place: int) -> int:
    """Where the content word of this word's chunk is."""

    def heads_chunk(word: Word) -> bool:
        return word.head < 0 or word.relation.split(":")[0] not in _WITHIN_CHUNK

    return next(ancestor for ancestor in ancestors(tree, place) if heads_chunk(tree[ancestor]))


def frame_of_tree(tree: Sequence[Word]) -> Frame:
    """The frame of a dependency tree, in which the head of the root is -1."""
    roots = [place for place, word in enumerate(tree) if word.head < 0]
    if len(roots) != 1:
        return []
    root = roots[0]
    chunks: dict[int, list[int]] = {}  # by its head: the words of a chunk, less punctuation
    for place, word in enumerate(tree):
        head = _chunk_head(tree, place)
        if place == head or word.relation != "punct":
            chunks.setdefault(head, []).append(place)
    dependents = [head for head in chunks if tree[head].head == root]
    offsets = [0, *accumulate(len(compact(word.form)) for word in tree)]
    frame = []
    for head in [root, *dependents]:
        first = chunks[head][0]
        last = chunks[head][-1]
        frame.append(Span(offsets[first], offsets[last + 1]))
    return frame


@dataclass
class _KnpChunk:
    """One chunk of KNP's output."""

    head: int  # the chunk that it depends on, or -1
    forms: list[str] = field(default_factory=list)  # its morphemes, as they are written


def _knp_tree(chunks: Sequence[_KnpChunk], where: str) -> list[Word]:
    """A tree with one word for each chunk. `where` names the line, for an error."""
    tree = []
    for place, chunk in enumerate(chunks):
        if chunk.head != -1 and not place < chunk.head < len(chunks):
            raise EbmtError(f"{where}: a chunk does not depend on a later one")
        tree.append(Word("".join(chunk.forms), "", "", chunk.head, "dep"))
    return tree


def _parse_knp(lines: Sequence[str], name: str) -> list[list[Word]]:
    """The trees of KNP's output, which has a line for each chunk and then for its morphemes."""
    trees = []
    chunks: list[_KnpChunk] = []
    for number, line in enumerate(lines, 1):
        chunk_line = _KNP_CHUNK.match(line)
        if chunk_line:
            chunks.append(_KnpChunk(head=int(chunk_line[1])))
            require_within(len(chunks), MAX_TREE_WORDS, "chunks", f"{name}, line {number}: a tree")
        elif line == "EOS":
            trees.append(_knp_tree(chunks, f"{name}, line {number}"))
            chunks = []
        elif chunks and line and not _KNP_PHRASE.match(line):
            form = line.split(" ")[0].removesuffix("\\")  # a backslash escapes a space
            chunks[-1].forms.append(form)
        elif not chunks and line.strip() and not line.startswith(("#", ";")):
            raise EbmtError(f"{name}, line {number}: not KNP output; expected a line like `* 2D`")
    if chunks:
        raise EbmtError(f"{name}, line {len(lines)}: the last sentence has no EOS")
    return trees


def read_frames(lines: Sequence[str], name: str) -> list[tuple[str, Frame]] | None:
    """The text and frame of each sentence of a CoNLL-U or KNP file; None for any other file.

    >>> read_frames(["* 1D", "本", "を", "* -1D", "読む", "EOS"], "a file")
    [('本を読む', [Span(start=2, end=4), Span(start=0, end=2)])]
    """
    if is_conllu(lines):
        trees = parse_conllu(lines, name)
    elif any(_KNP_CHUNK.match(line) for line in lines[:50]):
        trees = _parse_knp(lines, name)
    else:
        return None
    frames = []
    for tree in trees:
        text = "".join(compact(word.form) for word in tree)
        frames.append((text, frame_of_tree(tree)))
    return frames


def ginza_frames(texts: Sequence[str]) -> list[Frame]:
    """The frame of each text, as the parser GiNZA sees it. A very long text gets none."""
    short = [text if len(text) <= _LONGEST_TEXT else "" for text in texts]
    return [frame_of_tree(tree) for tree in pipelines.parse("ja_ginza", short, _REMEDY)]


class GinzaFrames(RaggedTable):
    """The frames of a corpus, a row each, as a module that can be cached: parsing is slow."""

    def fit(self, texts: Sequence[str]) -> None:
        rows = [list(chain.from_iterable(frame)) for frame in ginza_frames(texts)]
        self.store(Ragged.from_lists(rows, self.offsets.device))

    def frames(self) -> list[Frame]:
        """A row has the start and the end of each span in turn."""
        return [list(map(Span, row[::2], row[1::2])) for row in self.rows.tolist()]
