"""`ebmt translate`, for a catalogue or a folder of them."""

import logging
from collections import Counter
from functools import partial
from pathlib import Path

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
from ebmt_torch.ops.parallel import from_first_rank, is_first_rank
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)


def filled(
    path: str | Path, kind: str | None, config: StreamOptions, model: Translator
) -> tuple[bytes, int]:
    data = from_first_rank(read_bytes(path) if is_first_rank() else b"")
    document = Document.of(data, name_of(path), config.encoding)
    fill = fill_po if kind == "po" else fill_xliff
    data, count = fill(document, partial(translate_entries, model), model.text.target.tag)
    logger.info("%s: filled %d entries, and marked them as needing review", document.name, count)
    return data, count


def _is_catalogue(name: str) -> bool:
    return kind_of(name) in ("po", "xliff") and not name.lower().endswith((".pot", *COMPRESSIONS))


def fill_folder(config: StreamOptions, model: Translator) -> None:
    """Each file is written once it is done, so an interrupted run in place loses none."""
    if config.output in (None, STDIN):
        raise EbmtError(
            f"{config.input} names several catalogues; give output=FOLDER, which may be their own"
        )
    bases = dict(files_of(config.source_path, _is_catalogue))
    language = model.text.target.tag
    if other := next((x for x in bases if kind_of(x.name) not in ("po", "xliff")), None):
        raise EbmtError(f"{other} is not PO or XLIFF, and only catalogues are filled in numbers")
    if not (paths := in_language(list(bases), language)):
        raise EbmtError(f"{config.input} has no catalogue in {language}")
    folder = Path(str(config.output)).expanduser()
    places = [folder / path.relative_to(bases[path]) for path in paths]
    if twice := [place for place, count in Counter(places).items() if count > 1]:
        raise EbmtError(f"two catalogues would both be written to {twice[0]}; fill them apart")
    apart = [y for x, y in zip(paths, places, strict=True) if x.resolve() != y.resolve()]
    for place in apart:
        require_replaceable(place, bases, config.overwrite)
    for path, place in zip(paths, places, strict=True):
        data, count = filled(path, kind_of(path.name), config, model)
        if count or place in apart:
            write_bytes(str(place), data)
        if place in apart and is_first_rank():
            remember(place)
