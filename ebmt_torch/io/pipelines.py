"""Dependency trees from spaCy, which is optional.

A pipeline is spaCy's name for the trained models of one language. It is installed as a package,
such as `ja_ginza`.
"""

import importlib.util
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Word
from ebmt_torch.progress import track

_UNUSED = ["ner", "lemmatizer", "compound_splitter", "bunsetu_recognizer"]  # no tree needs these
_LINES_PER_BATCH = 128  # between two turns at the lock, and two steps of progress
_turn = threading.Lock()  # a pipeline is too large to copy for each thread, and unsafe to share


def is_installed(package: str) -> bool:
    """Say whether both spaCy and this pipeline are there, without importing them."""
    if not package.isidentifier():
        return False
    return all(importlib.util.find_spec(name) for name in ("spacy", package))


@cache
def _pipeline(package: str, remedy: str) -> Any:
    if not is_installed(package):
        raise EbmtError(f"the parser {package} is not installed; {remedy}")
    import spacy

    # A checkpoint names the package, so make sure that it is a pipeline before importing it.
    if package not in spacy.util.get_installed_models():
        raise EbmtError(f"{package} is not a spaCy pipeline")
    return spacy.load(package, exclude=_UNUSED)


def _word(token: Any) -> Word:
    head = -1 if token.head.i == token.i else token.head.i  # in spaCy, a root depends on itself
    relation = token.dep_.removesuffix("_bunsetu").lower()  # GiNZA's mark on the head of a chunk
    return Word(token.text, token.pos_, token.tag_, head, relation)


def parse(package: str, texts: Sequence[str], remedy: str) -> list[list[Word]]:
    """Give the tree of each text. If the pipeline is missing, `remedy` says how to get it."""
    trees = []
    for start in track(range(0, len(texts), _LINES_PER_BATCH), "Parsing"):
        with _turn:
            documents = _pipeline(package, remedy).pipe(texts[start : start + _LINES_PER_BATCH])
            for document in documents:
                trees.append([_word(token) for token in document])
    return trees
