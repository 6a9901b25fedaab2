"""Finding the files that a user means by a folder, a glob, or a list such as `[a.tsv,b.tsv]`.

A program's folder often has a catalogue (a PO or XLIFF file) for each of many languages. Of those,
only the ones in the target language are taken.
"""

import glob
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ebmt_torch.catalogues.formats.documents import kind_of
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import read_head
from ebmt_torch.io.names import TABLES, format_of, suffix_of
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.text.language_codes import primary, serves, standard

logger = logging.getLogger(__name__)

_HEAD = 1 << 16  # bytes in which a catalogue names its language
# PO's `"Language: fr\n"`, or XLIFF's `target-language="fr` and `trgLang="fr`.
_TARGET = re.compile(
    rb'^"Language: *([\w@.-]+)\\n"|\b(?:target-language|trgLang) *= *["\']([\w-]+)', re.MULTILINE
)


def _listed(text: str, base: Path = Path()) -> list[str]:
    """Split a list of names. With no brackets, it is one only if one of the names is there."""
    if os.path.exists(base / Path(text).expanduser()):
        return [text]
    has_brackets = text.startswith("[") and text.endswith("]")
    inner = text[1:-1] if has_brackets else text
    parts = [part.strip(" '\"") for part in inner.split(",")]
    names = [part for part in parts if part]
    if has_brackets or any(_matches(name, base) for name in names):
        return names
    return [text]


def _matches(name: str, base: Path = Path()) -> list[Path]:
    """List what a name or a glob matches. A relative name starts at `base`."""
    path = Path(name).expanduser()
    if (base / path).exists():
        return [base / path]
    return sorted(base / match for match in glob.glob(str(path), root_dir=base, recursive=True))


def paths_of(text: str, base: Path = Path()) -> list[Path]:
    """List the files or folders of a list or a glob. A name that matches nothing stays as it is."""
    paths = []
    for name in _listed(text, base):
        matches = _matches(name, base)
        paths += matches if matches else [base / name]
    return paths


def names_many(path: str | Path) -> bool:
    """Say whether this is a folder, a glob or a list. A file of just that name is none of them."""
    text = str(path)
    if text == STDIN:
        return False
    try:
        literal_path = Path(text).expanduser()
        if literal_path.exists():
            return literal_path.is_dir()
        is_list = _listed(text) != [text]
        return is_list or "*" in text or bool(_matches(text))
    except (OSError, ValueError):  # too long for a name, or with a NUL
        return False


def _before_wildcards(name: str) -> Path:
    """Give the part of a glob that is fixed: `locale` for `locale/*/app.po`."""
    fixed = Path()
    for part in Path(name).expanduser().parts:
        if any(wildcard in part for wildcard in "*?["):
            break
        fixed /= part
    return fixed


def _files_under(folder: Path, is_wanted: Callable[[str], bool]) -> list[Path]:
    """List the wanted files at any depth, except those that are hidden or in a hidden folder."""
    files = []
    for path in sorted(folder.rglob("*")):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not is_hidden and path.is_file() and is_wanted(path.name):
            files.append(path)
    return files


def files_of(text: str, is_wanted: Callable[[str], bool]) -> Iterator[tuple[Path, Path]]:
    """Give each file that `text` names, with the folder in which the search for it began.

    `is_wanted` chooses by name among the files of a folder. A file that is named is always given.
    """
    for name in _listed(text):
        matches = _matches(name)
        if not matches:
            raise EbmtError(f"cannot read {name}: no such file, and none that matches")
        base = _before_wildcards(name)
        for path in matches:
            if path.is_dir():
                for file in _files_under(path, is_wanted):
                    yield file, base
            elif base.is_dir():
                yield path, base
            else:
                yield path, path.parent


def asked_language(path: Path) -> str:
    """Give a catalogue's target language, or an empty string if it is unknown."""
    if kind_of(path.name) not in ("po", "xliff"):
        return ""
    head, _ = read_head(path)
    declared = _TARGET.search(head[:_HEAD])
    if declared:
        po_code, xliff_code = declared.groups()
        return (po_code or xliff_code).decode()
    if path.parent.name == "LC_MESSAGES":  # gettext's layout is fr/LC_MESSAGES/app.po
        return path.parent.parent.name
    return ""


def in_language(paths: Sequence[Path], language: str) -> list[Path]:
    """Leave out the catalogues of other languages.

    For pt-BR, those in just that variety are taken; or else those in plain pt; or else any that
    can serve.
    """
    code_of = {path: standard(asked_language(path)) for path in paths}
    fitting = {code for code in code_of.values() if code and serves(code, language)}
    if standard(language) in fitting:
        fitting = {standard(language)}
    elif primary(language) in fitting:
        fitting = {primary(language)}
    kept = [path for path in paths if not code_of[path] or code_of[path] in fitting]
    passed_over = len(paths) - len(kept)
    if passed_over:
        logger.info("Passed over %d catalogues that are not in %s", passed_over, language)
    return kept


def _may_be_corpus(name: str) -> bool:
    """Folders have many other files with these suffixes, such as LICENSE.txt and package.json."""
    return suffix_of(name) in (".txt", ".json")


def _is_surely_corpus(name: str) -> bool:
    if _may_be_corpus(name) or suffix_of(name) == ".pot":  # a template has no translations
        return False
    return kind_of(name) is not None or format_of(name) in TABLES


def _require_one_language(paths: Sequence[Path], text: str) -> None:
    codes = {standard(asked_language(path)) for path in paths} - {""}
    if len(codes) > 1:
        shown = ", ".join(sorted(codes)[:8])
        if len(codes) > 8:
            shown += ", ..."
        raise EbmtError(f"{text} has catalogues in {shown}; choose one with data.tgt=")


def corpus_paths(text: str, target: str | None) -> list[Path]:
    """List the files of pairs that `text` names, for the `target` language if that is known."""
    files = list(files_of(text, _is_surely_corpus))
    if not files:
        files = list(files_of(text, _may_be_corpus))
    paths = list(dict.fromkeys(path for path, _ in files))
    if target:
        paths = in_language(paths, target)
    else:
        _require_one_language(paths, text)
    if not paths:
        wanted = f"corpus in {target}" if target else "corpus"
        raise EbmtError(f"{text} has no {wanted}")
    return paths
