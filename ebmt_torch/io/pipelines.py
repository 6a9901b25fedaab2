"""Dependency trees from spaCy pipelines, which are optional."""

import importlib.util
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Word
from ebmt_torch.progress import track

_UNUSED = ["ner", "lemmatizer", "compound_splitter", "bunsetu_recognizer"]
_LINES_PER_BATCH = 128  # between two turns at the lock, and two steps of progress
_turn = threading.Lock()  # a pipeline is too large to copy for each thread, and unsafe to share


def is_installed(package: str) -> bool:
    return package.isidentifier() and all(map(importlib.util.find_spec, ("spacy", package)))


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
    head = -1 if token.head.i == token.i else token.head.i
    relation = token.dep_.removesuffix("_bunsetu").lower()
    return Word(token.text, token.pos_, token.tag_, head, relation)


def parse(package: str, texts: Sequence[str], remedy: str) -> list[list[Word]]:
    """`remedy` tells a user how to get the pipeline."""
    trees = []
    for start in track(range(0, len(texts), _LINES_PER_BATCH), "Parsing"):
        with _turn:
            documents = _pipeline(package, remedy).pipe(texts[start : start + _LINES_PER_BATCH])
            trees += [list(map(_word, document)) for document in documents]
    return trees
