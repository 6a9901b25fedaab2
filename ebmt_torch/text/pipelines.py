"""Dependency trees from spaCy pipelines, which are optional."""

import importlib.util
from collections.abc import Sequence
from functools import cache
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.progress import track
from ebmt_torch.text.columns import Word

_UNUSED = ["ner", "lemmatizer", "compound_splitter", "bunsetu_recognizer"]
_LINES_PER_BATCH = 128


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


def parse(package: str, texts: Sequence[str], remedy: str) -> list[list[Word]]:
    """`remedy` tells a user how to get the pipeline."""
    trees = []
    for start in track(range(0, len(texts), _LINES_PER_BATCH), "Parsing"):
        for document in _pipeline(package, remedy).pipe(texts[start : start + _LINES_PER_BATCH]):
            tree = []
            for token in document:
                head = -1 if token.head.i == token.i else token.head.i
                relation = token.dep_.removesuffix("_bunsetu").lower()
                tree.append(Word(token.text, token.pos_, token.tag_, head, relation))
            trees.append(tree)
    return trees
