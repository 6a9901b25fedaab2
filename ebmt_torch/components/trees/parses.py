"""Binarised phrase trees, from dependency parses or from brackets."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Word, is_conllu, parse_conllu
from ebmt_torch.limits import MAX_TREE_DEPTH, MAX_TREE_WORDS, require_within


class Node(NamedTuple):
    """A phrase, by the positions of its words. A label that ends in ' marks a binarised part."""

    start: int
    end: int
    head: int
    label: str


class Tree(NamedTuple):
    """A sentence's words, and the phrases over them."""

    words: list[str]
    nodes: list[Node]  # children before their parents


_BRACKET_TOKEN = re.compile(r"[()]|[^\s()]+")
_ESCAPES = {"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}
_ESCAPES |= {"``": '"', "''": '"'}


def _binarise(head: Node, others: Sequence[Node], label: str, words: Sequence[str]) -> list[Node]:
    """The head takes what follows it, then what precedes it, then closing punctuation."""
    right = [node for node in others if node.start >= head.end]
    left = [node for node in others if node.start < head.end][::-1]
    closing: list[Node] = []
    while right and not any(map(str.isalnum, "".join(words[right[-1].start : right[-1].end]))):
        closing.insert(0, right.pop())
    nodes = [head]
    for other in (*right, *left, *closing):
        start, end = nodes[-1][:2]
        if other.start == end or other.end == start:  # else the tree is not projective here
            nodes.append(Node(min(start, other.start), max(end, other.end), head.head, label + "'"))
    return [*nodes[:-1], nodes[-1]._replace(label=label)]


def from_dependencies(parse: Sequence[Word]) -> Tree:
    words = [word.form for word in parse]
    children: list[list[int]] = [[] for _ in range(len(parse) + 1)]  # the last row holds the roots
    for at, word in enumerate(parse):
        children[word.head].append(at)
    order = list(children[-1])
    for at in order:
        order += children[at]
    tops: dict[int, Node] = {}
    nodes = []
    for at in reversed(order):
        leaf = Node(at, at + 1, at, parse[at].upos)
        below = [tops[child] for child in children[at]]
        nodes += _binarise(leaf, below, leaf.label + "P" * bool(below), words)
        tops[at] = nodes[-1]
    return Tree(words, nodes)


def _head_child(label: str, children: Sequence[Node]) -> Node:
    """A noun phrase's last noun, a clause's verb phrase, or else the first child."""
    kind = "V" if label.startswith(("S", "IP")) else label[:1]
    alike = [child for child in children if child.label[:1] == kind] or [children[0]]
    return alike[-1] if kind == "N" else alike[0]


def parse_brackets(lines: Sequence[str], name: str) -> Iterator[Tree]:
    """Trees as in the Penn Treebank, on any number of lines."""
    tree = Tree([], [])
    number = 0
    stack: list[tuple[list[str], list[Node]]] = []  # each open bracket's label and children
    for number, line in enumerate(lines, 1):
        for token in _BRACKET_TOKEN.findall(line):
            if token == "(":
                stack.append(([], []))
                require_within(
                    len(stack), MAX_TREE_DEPTH, "levels", f"{name}, line {number}: a tree"
                )
            elif not stack:
                raise EbmtError(f"{name}, line {number}: {token[:20]!r} is outside any bracket")
            elif token == ")":
                labels, children = stack.pop()
                if children:
                    label = re.split(r"(?<=.)[-=]", labels[0])[0] if labels else "ROOT"
                    head = _head_child(label, children)
                    others = [child for child in children if child is not head]
                    tree.nodes.extend(_binarise(head, others, label, tree.words))
                if stack and children:
                    stack[-1][1].append(tree.nodes[-1])
                elif not stack and tree.words:
                    yield tree
                    tree = Tree([], [])
            elif not any(stack[-1]):
                stack[-1][0].append(token)
            elif stack[-1][0] != ["-NONE-"]:
                at = len(tree.words)
                require_within(at + 1, MAX_TREE_WORDS, "words", f"{name}, line {number}: a tree")
                stack[-1][1].append(Node(at, at + 1, at, "".join(stack[-1][0])))
                tree.words.append(_ESCAPES.get(token, token))
    if stack:
        raise EbmtError(f"{name}, line {number}: the file ends inside a tree")


def read_trees(lines: Sequence[str], name: str) -> list[Tree]:
    if is_conllu(lines):
        return list(map(from_dependencies, parse_conllu(lines, name)))
    if not "".join(lines).lstrip().startswith("("):
        raise EbmtError(f"{name} holds neither CoNLL-U nor bracketed trees")
    return list(parse_brackets(lines, name))


def nodes_over(tree: Tree, tokens: Sequence[str]) -> list[Node]:
    """The nodes that fit another tokenisation of the same characters. A span keeps its top node."""
    offsets = [0, *accumulate(map(len, tree.words))]
    edges = {offset: at for at, offset in enumerate([0, *accumulate(map(len, tokens))])}
    nodes = {}
    for node in tree.nodes:
        start, end = (edges.get(offsets[at], -1) for at in node[:2])
        if 0 <= start < end:
            head = min(edges.get(offsets[node.head], start), end - 1)
            nodes[start, end] = Node(start, end, head, node.label)
    return sorted(nodes.values())
