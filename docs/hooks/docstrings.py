"""An extension for griffe, the reader behind mkdocstrings, that makes our docstrings Markdown."""

import re
from pathlib import Path

from griffe import Docstring, Extension

from docs.hooks.reference import comment, escaped

DOCTEST = re.compile(r"(^>>> .*(?:\n.+)*)", re.MULTILINE)


class AsMarkdown(Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            parts = DOCTEST.split(obj.docstring.value)
            parts[0::2] = map(escaped, parts[0::2])
            parts[1::2] = [f"```pycon\n{example}\n```" for example in parts[1::2]]
            obj.docstring.value = "".join(parts)
        elif obj.is_attribute and (text := comment(Path(obj.filepath), obj.lineno)):
            obj.docstring = Docstring(escaped(text), parent=obj)
