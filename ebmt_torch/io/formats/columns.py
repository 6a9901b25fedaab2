"""Files with a token on each line, and a blank line after each sentence.

The taggers of CRF++ read such files, with any columns. CoNLL-U is one with ten fixed columns, which
describe a dependency tree: each word names its head, the word that it depends on.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ebmt_torch.errors import EbmtError
from ebmt_torch.limits import MAX_TREE_DEPTH, MAX_TREE_WORDS, require_within

Row = tuple[int, list[str]]  # a line's number and its columns
HEAD_ROWS = 100_000  # those of a table or a memory that decide how the others are read
_DOCUMENT_MARK = "-DOCSTART-"  # CoNLL-2003's, alone on its line or with columns
_CONLLU_COLUMNS = 10


def has_token(line: str) -> bool:
    """Say whether a line is part of a sentence.

    A wide space is a token of Japanese corpora, but alone on its line it is a blank one.
    """
    return bool(line.strip()) and not line.startswith(_DOCUMENT_MARK)


def blocks(lines: Sequence[str], name: str, comments: bool = False) -> Iterator[list[Row]]:
    """Give the rows of each sentence. With `comments`, the lines that start with # are skipped.

    Columns are split at tabs or, in a file with none, at spaces.

    >>> list(blocks(["the DT", "cat NN", "", "Go VB"], "a.txt"))
    [[(1, ['the', 'DT']), (2, ['cat', 'NN'])], [(4, ['Go', 'VB'])]]
    """
    has_tabs = any("\t" in line for line in lines)
    block: list[Row] = []
    width = 0
    for number, line in enumerate([*lines, ""], 1):  # the added blank line ends the last sentence
        if comments and line.startswith("#"):
            continue
        if has_token(line):
            if has_tabs:
                columns = line.rstrip(" \t").split("\t")
            else:
                columns = [column for column in line.split(" ") if column]
            if not width:
                width = len(columns)
            if len(columns) != width:
                raise EbmtError(
                    f"{name}, line {number}: {len(columns)} columns, but the first row has {width}"
                )
            block.append((number, columns))
        elif block:
            yield block
            block = []


@dataclass(frozen=True)
class Word:
    """One word of a dependency tree, with the fields that CoNLL-U gives it."""

    form: str  # as it is written
    upos: str  # its universal part of speech
    xpos: str  # its part of speech in the treebank's tags
    head: int  # the position of the word that it depends on, from 0; -1 for a root
    relation: str  # to its head, such as `nsubj`


def is_conllu(lines: Sequence[str]) -> bool:
    """Say whether the first word has CoNLL-U's ten columns, and an id that can come first."""
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    return len(first.split("\t")) == _CONLLU_COLUMNS and first[0] in "01"


def _tree(rows: Sequence[Row], name: str) -> list[Word]:
    # Ids count from 1, and a root's head is 0.
    position_of_id = {str(word_id): word_id - 1 for word_id in range(len(rows) + 1)}
    tree = []
    for position, (number, columns) in enumerate(rows):
        if len(columns) == _CONLLU_COLUMNS:
            word_id, form, _, upos, xpos, _, head_id, relation, _, _ = columns
            if position_of_id.get(word_id) == position and head_id in position_of_id:
                tree.append(Word(form, upos, xpos, position_of_id[head_id], relation))
                continue
        raise EbmtError(f"{name}, line {number}: not a CoNLL-U word with an id and a head")
    return tree


def _is_word_id(token_id: str) -> bool:
    """Ranges such as 1-2 and empty nodes such as 1.1 are not words of the tree."""
    return "-" not in token_id and "." not in token_id


def parse_conllu(lines: Sequence[str], name: str) -> list[list[Word]]:
    """Read the tree of each sentence. One with a cycle, or too large a one, is refused."""
    trees = []
    for block in blocks(lines, name, comments=True):
        first_line, _ = block[0]
        rows = [(number, columns) for number, columns in block if _is_word_id(columns[0])]
        require_within(len(rows), MAX_TREE_WORDS, "words", f"{name}, line {first_line}: a tree")
        tree = _tree(rows, name)
        for position, (number, _) in enumerate(rows):
            depth = len(list(ancestors(tree, position)))
            if depth > len(tree):
                raise EbmtError(f"{name}, line {number}: the heads form a cycle")
            require_within(depth, MAX_TREE_DEPTH, "levels", f"{name}, line {number}: a tree")
        trees.append(tree)
    return trees


def ancestors(tree: Sequence[Word], position: int) -> Iterator[int]:
    """Give the position of a word, of its head, and so on up to the root.

    In a cycle, this stops after one more step than there are words.
    """
    for _ in range(len(tree) + 1):
        if position < 0:
            return
        yield position
        position = tree[position].head
