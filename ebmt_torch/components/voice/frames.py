"""A Japanese sentence's case frame: its root chunk, and the chunks that depend on it.

A frame is a flat list of character offsets into the text without spaces: the root's start and
end, then each dependent's. It is empty for a sentence that has no single root.
"""

import re
from collections.abc import Sequence
from itertools import accumulate

from ebmt_torch.errors import EbmtError
from ebmt_torch.io import pipelines
from ebmt_torch.io.formats.columns import Word, ancestors, is_conllu, parse_conllu
from ebmt_torch.limits import MAX_TREE_WORDS, require_within
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.text.normalize import normalize

Frame = list[int]

_WITHIN_CHUNK = frozenset(["aux", "case", "compound", "cop", "fixed", "mark", "nummod", "punct"])
_KNP_CHUNK = re.compile(r"\* (?:\d+ )?(-?\d{1,6})[DPAI](?: |$)")
_KNP_PHRASE = re.compile(r"\+ (?:\d+ )?-?\d+[DPAI](?: |$)")
_LONGEST_TEXT = 1000  # characters; a longer text is not one sentence
_REMEDY = "run `pip install 'ebmt-torch[ja]'`, or choose parser=rules for the voice model"


def compact(text: str) -> str:
    return normalize(text).replace(" ", "")


def frame_of_tree(tree: Sequence[Word]) -> Frame:
    roots = [at for at, word in enumerate(tree) if word.head < 0]
    if len(roots) != 1:
        return []
    offsets = [0, *accumulate(len(compact(word.form)) for word in tree)]
    chunks: dict[int, list[int]] = {}
    for at in range(len(tree)):
        head = next(
            up
            for up in ancestors(tree, at)
            if tree[up].head < 0 or tree[up].relation.split(":")[0] not in _WITHIN_CHUNK
        )
        if at == head or tree[at].relation != "punct":
            chunks.setdefault(head, []).append(at)
    members = [*roots, *(head for head in chunks if tree[head].head == roots[0])]
    return [offsets[at] for head in members for at in (chunks[head][0], chunks[head][-1] + 1)]


def _parse_knp(lines: Sequence[str], name: str) -> list[list[Word]]:
    """Each chunk becomes one word."""
    trees: list[list[Word]] = []
    chunks: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines, 1):
        if chunk := _KNP_CHUNK.match(line):
            chunks.append((int(chunk[1]), []))
            require_within(len(chunks), MAX_TREE_WORDS, "chunks", f"{name}, line {number}: a tree")
        elif line == "EOS":
            if not all(
                head == -1 or at < head < len(chunks) for at, (head, _) in enumerate(chunks)
            ):
                raise EbmtError(f"{name}, line {number}: a chunk does not depend on a later one")
            trees.append([Word("".join(forms), "", "", head, "dep") for head, forms in chunks])
            chunks = []
        elif chunks and line and not _KNP_PHRASE.match(line):
            chunks[-1][1].append(line.split(" ")[0].removesuffix("\\"))
        elif not chunks and line.strip() and not line.startswith(("#", ";")):
            raise EbmtError(f"{name}, line {number}: not KNP output; expected a line like `* 2D`")
    if chunks:
        raise EbmtError(f"{name}, line {len(lines)}: the last sentence has no EOS")
    return trees


def read_frames(lines: Sequence[str], name: str) -> list[tuple[str, Frame]] | None:
    """The text and frame of each sentence of a CoNLL-U or KNP file; None for any other file."""
    if is_conllu(lines):
        trees = parse_conllu(lines, name)
    elif any(map(_KNP_CHUNK.match, lines[:50])):
        trees = _parse_knp(lines, name)
    else:
        return None
    return [("".join(compact(word.form) for word in tree), frame_of_tree(tree)) for tree in trees]


def ginza_frames(texts: Sequence[str]) -> list[Frame]:
    short = [text if len(text) <= _LONGEST_TEXT else "" for text in texts]
    return [frame_of_tree(tree) for tree in pipelines.parse("ja_ginza", short, _REMEDY)]


class GinzaFrames(RaggedTable):
    """The frames of a corpus, in a form that the stage cache can keep: parsing is slow."""

    def fit(self, texts: Sequence[str]) -> None:
        self.store(Ragged.from_lists(ginza_frames(texts), self.offsets.device))
