"""Reading parse trees, from dependency parses or from brackets, and making them binary.

A tree is a flat list of nodes, each a span of words with a label and a head word. A phrase with
more than two children is *binarised*: its head takes the others one at a time, and each step
becomes a node. That gives more spans that a rule can be cut from.

In "(VP quickly eats fish)" with the head "eats", the steps are "eats fish", labelled VP', and then
the whole VP. A `Word` of a dependency parse has its `form`, its part of speech `upos`, and the
position of its `head`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Word, is_conllu, parse_conllu
from ebmt_torch.limits import MAX_TREE_DEPTH, MAX_TREE_WORDS, require_within


class Node(NamedTuple):
    """A phrase, by the positions of its words. A label that ends in ' marks a binarised part."""

    start: int
    end: int
    head: int  # the position of its head word
    label: str


class Tree(NamedTuple):
    """A sentence's words, and the phrases over them."""

    words: list[str]
    nodes: list[Node]  # children before their parents


# A bracket, or a run of other characters: "(NP cats)" has "(", "NP", "cats" and ")".
_BRACKET_TOKEN = re.compile(r"[()]|[^\s()]+")
# What starts a label's function tags or index: the "-" of "NP-SBJ", but not that of "-LRB".
_TAG_SEPARATOR = re.compile(r"(?<=.)[-=]")
# How the Penn Treebank writes brackets and quotation marks that are words.
_ESCAPES = {"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}
_ESCAPES |= {"``": '"', "''": '"'}
_EMPTY_ELEMENT = "-NONE-"  # the label of a trace, which is no word of the sentence


def _is_punctuation(node: Node, words: Sequence[str]) -> bool:
    text = "".join(words[node.start : node.end])
    return not any(character.isalnum() for character in text)


def _binarise(head: Node, others: Sequence[Node], label: str, words: Sequence[str]) -> list[Node]:
    """Give the nodes of a phrase that grows from its head child. The last is the whole phrase.

    The head takes what follows it, then what precedes it, and then closing punctuation.
    """
    right = [node for node in others if node.start >= head.end]
    left = [node for node in reversed(others) if node.start < head.end]  # the nearest first
    closing: list[Node] = []
    while right and _is_punctuation(right[-1], words):
        closing.insert(0, right.pop())

    nodes = [head]
    for other in right + left + closing:
        so_far = nodes[-1]
        # A child that does not adjoin is left out. The tree is not projective there.
        if other.start == so_far.end or other.end == so_far.start:
            start = min(so_far.start, other.start)
            end = max(so_far.end, other.end)
            nodes.append(Node(start, end, head.head, label + "'"))
    nodes[-1] = nodes[-1]._replace(label=label)
    return nodes


def from_dependencies(parse: Sequence[Word]) -> Tree:
    """Make a phrase of each word with its dependents. That of a NOUN is labelled NOUNP."""
    words = [word.form for word in parse]
    # A root's head is -1, so the last row holds the roots.
    children: list[list[int]] = [[] for _ in range(len(parse) + 1)]
    for position, word in enumerate(parse):
        children[word.head].append(position)
    top_down = list(children[-1])
    for position in top_down:  # the list grows as it is read
        top_down += children[position]

    phrase_of: dict[int, Node] = {}  # by the position of its head word
    nodes = []
    for position in reversed(top_down):
        leaf = Node(position, position + 1, position, parse[position].upos)
        dependents = [phrase_of[child] for child in children[position]]
        label = leaf.label + "P" if dependents else leaf.label
        nodes += _binarise(leaf, dependents, label, words)
        phrase_of[position] = nodes[-1]
    return Tree(words, nodes)


def _head_child(label: str, children: Sequence[Node]) -> Node:
    """Choose a noun phrase's last noun, a clause's verb phrase, or the first child of its kind."""
    is_clause = label.startswith(("S", "IP"))
    initial = "V" if is_clause else label[:1]
    alike = [child for child in children if child.label[:1] == initial]
    if not alike:
        return children[0]
    return alike[-1] if initial == "N" else alike[0]


@dataclass
class _OpenBracket:
    """A phrase whose closing bracket has not been read yet."""

    label: str = ""
    children: list[Node] = field(default_factory=list)

    def nodes(self, words: Sequence[str]) -> list[Node]:
        """Give the binarised phrase. It must have children."""
        label = _TAG_SEPARATOR.split(self.label)[0] if self.label else "ROOT"
        head = _head_child(label, self.children)
        others = [child for child in self.children if child is not head]
        return _binarise(head, others, label, words)


def parse_brackets(lines: Sequence[str], name: str) -> Iterator[Tree]:
    """Read trees as in the Penn Treebank, on any number of lines. `name` is the file's, for errors.

    >>> tree = next(parse_brackets(["(NP (DT the) (NN cat))"], "trees.txt"))
    >>> tree.words, tree.nodes[-1]
    (['the', 'cat'], Node(start=0, end=2, head=1, label='NP'))
    """
    tree = Tree([], [])
    where = ""
    stack: list[_OpenBracket] = []
    for number, line in enumerate(lines, 1):
        where = f"{name}, line {number}"
        for token in _BRACKET_TOKEN.findall(line):
            if token == "(":
                stack.append(_OpenBracket())
                require_within(len(stack), MAX_TREE_DEPTH, "levels", f"{where}: a tree")
            elif not stack:
                raise EbmtError(f"{where}: {token[:20]!r} is outside any bracket")
            elif token == ")":
                closed = stack.pop()
                if closed.children:
                    tree.nodes.extend(closed.nodes(tree.words))
                    if stack:
                        stack[-1].children.append(tree.nodes[-1])
                if not stack and tree.words:
                    yield tree
                    tree = Tree([], [])
            elif not stack[-1].label and not stack[-1].children:
                stack[-1].label = token
            elif stack[-1].label != _EMPTY_ELEMENT:
                position = len(tree.words)
                require_within(position + 1, MAX_TREE_WORDS, "words", f"{where}: a tree")
                stack[-1].children.append(Node(position, position + 1, position, stack[-1].label))
                tree.words.append(_ESCAPES.get(token, token))
    if stack:
        raise EbmtError(f"{where}: the file ends inside a tree")


def read_trees(lines: Sequence[str], name: str) -> list[Tree]:
    """Read the lines of a file of CoNLL-U or of bracketed trees."""
    if is_conllu(lines):
        return [from_dependencies(parse) for parse in parse_conllu(lines, name)]
    if not "".join(lines).lstrip().startswith("("):
        raise EbmtError(f"{name} holds neither CoNLL-U nor bracketed trees")
    return list(parse_brackets(lines, name))


def _character_offsets(words: Sequence[str]) -> list[int]:
    """Give where each word starts if they are written without spaces, and where the last ends."""
    return list(accumulate((len(word) for word in words), initial=0))


def nodes_over(tree: Tree, tokens: Sequence[str]) -> list[Node]:
    """Move a tree's nodes to another tokenisation of the same characters, and sort them.

    A node that starts or ends inside a token is dropped. A span keeps only its top node.
    """
    word_offsets = _character_offsets(tree.words)
    token_at_offset = {offset: token for token, offset in enumerate(_character_offsets(tokens))}
    node_of_span = {}
    for node in tree.nodes:
        start = token_at_offset.get(word_offsets[node.start], -1)
        end = token_at_offset.get(word_offsets[node.end], -1)
        if 0 <= start < end:
            head = token_at_offset.get(word_offsets[node.head], start)
            node_of_span[start, end] = Node(start, end, min(head, end - 1), node.label)
    return sorted(node_of_span.values())
