"""`ebmt translate`, for a catalogue or a folder of them.

A catalogue is a PO or XLIFF file of a program's messages. To *fill* it is to translate its empty
entries, and to leave all else as it is.
"""

import logging
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ebmt_torch.catalogues.filling import translate_entries
from ebmt_torch.catalogues.formats.documents import Document, kind_of
from ebmt_torch.catalogues.formats.po import fill_po
from ebmt_torch.catalogues.formats.xliff import fill_xliff
from ebmt_torch.cli.console import write_bytes
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import name_of, read_bytes
from ebmt_torch.io.names import COMPRESSIONS
from ebmt_torch.io.outputs import remember, require_replaceable
from ebmt_torch.io.paths import files_of, in_language
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.ops.parallel import from_first_process, is_first_process
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)


class FilledCatalogue(NamedTuple):
    """A catalogue with its empty entries translated."""

    data: bytes  # the whole file
    entry_count: int  # how many were filled


def fill_catalogue(
    path: str | Path, kind: str | None, config: StreamOptions, model: Translator
) -> FilledCatalogue:
    """Read a catalogue of the `kind` po or xliff, and fill it. Nothing is written."""
    original = read_bytes(path) if is_first_process() else b""  # only one process can read a pipe
    original = from_first_process(original)
    document = Document.of(original, name_of(path), config.encoding)
    fill = fill_po if kind == "po" else fill_xliff
    data, count = fill(document, partial(translate_entries, model), model.text.target.tag)
    logger.info("%s: filled %d entries, and marked them as needing review", document.name, count)
    return FilledCatalogue(data, count)


def _is_catalogue(name: str) -> bool:
    """Whether a file in a folder is one to fill. A template or a compressed file is not."""
    return kind_of(name) in ("po", "xliff") and not name.lower().endswith((".pot", *COMPRESSIONS))


def fill_folder(config: StreamOptions, model: Translator) -> None:
    """Fill the catalogues that `input` names, and write them to like places under `output`.

    Each file is written once it is done, so an interrupted run in place loses none.
    """
    if config.output in (None, STDIN):
        raise EbmtError(
            f"{config.input} names several catalogues; give output=FOLDER, which may be their own"
        )
    # For each file, the folder that it was looked for in.
    base_of = dict(files_of(config.source_path, _is_catalogue))
    language = model.text.target.tag
    for path in base_of:
        if kind_of(path.name) not in ("po", "xliff"):
            raise EbmtError(f"{path} is not PO or XLIFF, and only catalogues are filled in numbers")
    paths = in_language(list(base_of), language)
    if not paths:
        raise EbmtError(f"{config.input} has no catalogue in {language}")
    folder = Path(str(config.output)).expanduser()
    destination_of = {path: folder / path.relative_to(base_of[path]) for path in paths}
    for destination, count in Counter(destination_of.values()).items():
        if count > 1:
            raise EbmtError(
                f"two catalogues would both be written to {destination}; fill them apart"
            )
    copied = [path for path in paths if path.resolve() != destination_of[path].resolve()]
    for path in copied:  # the others are filled in place
        require_replaceable(destination_of[path], base_of, config.overwrite)
    for path, destination in destination_of.items():
        filled = fill_catalogue(path, kind_of(path.name), config, model)
        if filled.entry_count or path in copied:
            write_bytes(str(destination), filled.data)
        if path in copied and is_first_process():
            remember(destination)  # as our own output, which a later run may replace
