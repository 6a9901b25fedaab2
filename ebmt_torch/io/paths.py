"""Folders, globs and lists, as the files that they stand for."""

import glob
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path

from ebmt_torch.catalogues.formats.documents import kind_of
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import read_head
from ebmt_torch.io.names import TABLES, format_of, suffix_of
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.text.language_codes import primary, serves, standard

logger = logging.getLogger(__name__)

_HEAD = 1 << 16  # bytes in which a catalogue names its language
_TARGET = re.compile(
    rb'^"Language: *([\w@.-]+)\\n"|\b(?:target-language|trgLang) *= *["\']([\w-]+)', re.MULTILINE
)


def _listed(text: str, base: Path = Path()) -> list[str]:
    if os.path.exists(base / Path(text).expanduser()):
        return [text]
    inner = text[1:-1] if text[:1] + text[-1:] == "[]" else text
    names = [name for name in (part.strip(" '\"") for part in inner.split(",")) if name]
    return names if inner != text or any(_matches(name, base) for name in names) else [text]


def _matches(name: str, base: Path = Path()) -> list[Path]:
    """A relative name starts at `base`."""
    path = Path(name).expanduser()
    if (base / path).exists():
        return [base / path]
    return sorted(base / found for found in glob.glob(str(path), root_dir=base, recursive=True))


def paths_of(text: str, base: Path = Path()) -> list[Path]:
    """The files or folders of a list or a glob. A name that matches nothing stays as it is."""
    names = _listed(text, base)
    return [path for name in names for path in _matches(name, base) or [base / name]]


def names_many(path: str | Path) -> bool:
    """Whether this is a folder, a glob or a list. A file of just that name is none."""
    text = str(path)
    try:
        if text == STDIN or (own := Path(text).expanduser()).exists():
            return text != STDIN and own.is_dir()
        return _listed(text) != [text] or "*" in text or bool(_matches(text))
    except (OSError, ValueError):  # too long for a name, or with a NUL
        return False


def files_of(text: str, is_wanted: Callable[[str], bool]) -> Iterator[tuple[Path, Path]]:
    """Each file, and the folder that it was looked for in. Of a folder, those that are wanted."""
    for name in _listed(text):
        if not (found := _matches(name)):
            raise EbmtError(f"cannot read {name}: no such file, and none that matches")
        base = Path(*takewhile(lambda x: not set(x) & set("*?["), Path(name).expanduser().parts))
        for path in found:
            inside = sorted(path.rglob("*")) if path.is_dir() else []
            shown = (x for x in inside if not any(y[0] == "." for y in x.relative_to(path).parts))
            files = [x for x in shown if x.is_file() and is_wanted(x.name)]
            yield from ((x, base) for x in files)
            yield from [] if path.is_dir() else [(path, base if base.is_dir() else path.parent)]


def asked_language(path: Path) -> str:
    """That of a catalogue, by its header or by gettext's layout of folders. Empty if unknown."""
    if kind_of(path.name) not in ("po", "xliff"):
        return ""
    if found := _TARGET.search(read_head(path)[0][:_HEAD]):
        return (found[1] or found[2]).decode()
    return path.parent.parent.name if path.parent.name == "LC_MESSAGES" else ""


def in_language(paths: Sequence[Path], language: str) -> list[Path]:
    """Without the catalogues of other languages. pt gives way to pt-BR if both are there."""
    codes = {path: standard(asked_language(path)) for path in paths}
    fitting = {code for code in codes.values() if code and serves(code, language)}
    fitting = (fitting & {standard(language)}) or (fitting & {primary(language)}) or fitting
    kept = [path for path in paths if not codes[path] or codes[path] in fitting]
    if len(kept) < len(paths):
        logger.info(
            "Passed over %d catalogues that are not in %s", len(paths) - len(kept), language
        )
    return kept


def corpus_paths(text: str, target: str | None) -> list[Path]:
    def is_loose(name: str) -> bool:
        return suffix_of(name) in (".txt", ".json")

    def is_corpus(name: str) -> bool:
        if is_loose(name) or suffix_of(name) == ".pot":
            return False
        return kind_of(name) is not None or format_of(name) in TABLES

    found = list(files_of(text, is_corpus)) or list(files_of(text, is_loose))
    paths = list(dict.fromkeys(path for path, _ in found))
    if target:
        paths = in_language(paths, target)
    elif len(codes := {standard(asked_language(path)) for path in paths} - {""}) > 1:
        shown = ", ".join(sorted(codes)[:8]) + ", ..." * (len(codes) > 8)
        raise EbmtError(f"{text} has catalogues in {shown}; choose one with data.tgt=")
    if not paths:
        raise EbmtError(f"{text} has no corpus" + f" in {target}" * bool(target))
    return paths
