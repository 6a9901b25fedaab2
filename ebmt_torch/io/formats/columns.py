"""Files with a token on each line and a blank line after each sentence: CRF++ and CoNLL-U."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ebmt_torch.errors import EbmtError
from ebmt_torch.limits import MAX_TREE_DEPTH, MAX_TREE_WORDS, require_within

Row = tuple[int, list[str]]  # a line's number and its columns
HEAD_ROWS = 100_000  # those of a table or a memory that decide how the others are read
_DOCUMENT_MARK = "-DOCSTART-"  # CoNLL-2003's, alone on its line or with columns


def has_token(line: str) -> bool:
    """A wide space is a token of Japanese corpora, but alone on its line it is a blank one."""
    return bool(line.strip()) and not line.startswith(_DOCUMENT_MARK)


def blocks(lines: Sequence[str], name: str, comments: bool = False) -> Iterator[list[Row]]:
    """The rows of each sentence. Columns are split at tabs or, in a file with none, at spaces."""
    has_tabs = any("\t" in line for line in lines)
    block: list[Row] = []
    width = 0
    for number, line in enumerate([*lines, ""], 1):
        if comments and line.startswith("#"):
            continue
        if has_token(line):
            if has_tabs:
                columns = line.rstrip(" \t").split("\t")
            else:
                columns = [column for column in line.split(" ") if column]
            width = width or len(columns)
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

    form: str
    upos: str
    xpos: str
    head: int  # from 0; -1 for a root
    relation: str


def is_conllu(lines: Sequence[str]) -> bool:
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    return first.count("\t") == 9 and first[0] in "01"


def parse_conllu(lines: Sequence[str], name: str) -> list[list[Word]]:
    trees = []
    for block in blocks(lines, name, comments=True):
        # Ranges such as 1-2 and empty nodes such as 1.1 are not words of the tree.
        rows = [row for row in block if not {"-", "."} & set(row[1][0])]
        require_within(len(rows), MAX_TREE_WORDS, "words", f"{name}, line {block[0][0]}: a tree")
        heads = {str(number): number - 1 for number in range(len(rows) + 1)}
        tree = []
        for at, (number, columns) in enumerate(rows):
            if len(columns) != 10 or heads.get(columns[0]) != at or columns[6] not in heads:
                raise EbmtError(f"{name}, line {number}: not a CoNLL-U word with an id and a head")
            tree.append(Word(columns[1], columns[3], columns[4], heads[columns[6]], columns[7]))
        for at, (number, _) in enumerate(rows):
            depth = len(list(ancestors(tree, at)))
            if depth > len(tree):
                raise EbmtError(f"{name}, line {number}: the heads form a cycle")
            require_within(depth, MAX_TREE_DEPTH, "levels", f"{name}, line {number}: a tree")
        trees.append(tree)
    return trees


def ancestors(tree: Sequence[Word], at: int) -> Iterator[int]:
    """The word itself, its head, and so on up. A cycle ends after more steps than words."""
    for _ in range(len(tree) + 1):
        if at < 0:
            return
        yield at
        at = tree[at].head
