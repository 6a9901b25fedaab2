"""`ebmt add`"""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from ebmt_torch.checkpoint.folder import (
    MANIFEST,
    require_no_foreign_manifest,
    write_checkpoint,
    writing,
)
from ebmt_torch.cli.options import PairOptions, known_languages
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.hub import is_hub_id
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.text.corpus import warn_skipped
from ebmt_torch.text.language_codes import pairs_agree

logger = logging.getLogger(__name__)


@dataclass
class AddOptions(PairOptions):
    """The keys of `ebmt add`. `output` is another checkpoint."""

    @property
    def outputs(self) -> Sequence[str]:
        return []


def _check_destination(config: AddOptions, folder: Path, destination: Path) -> None:
    require_writable(destination)
    require_no_foreign_manifest(destination)
    is_other = destination.resolve() != folder.resolve() and (destination / MANIFEST).exists()
    if is_other and not config.overwrite:
        raise EbmtError(
            f"{destination} holds another model; choose another folder, or give overwrite=true"
        )


def run(config: AddOptions) -> None:
    if config.output == "-":
        raise EbmtError("output names the folder of a checkpoint, so it cannot be stdout")
    if is_hub_id(config.checkpoint) and not config.output:
        raise EbmtError(
            f"{config.checkpoint} is no folder here; for a model on the hub, give output="
        )
    folder = Path(config.checkpoint).expanduser()
    destination = Path(config.output or folder).expanduser()
    _check_destination(config, folder, destination)
    # The turn starts before the model is read, or another `add` could slip in between.
    with writing(destination) if (destination / MANIFEST).exists() else nullcontext():
        model = config.translator()
        layout = config.layout(model)
        own = known_languages(model)
        if not pairs_agree((layout.source, layout.target), own):
            raise EbmtError(f"{folder} translates {own[0]} to {own[1]}, and src= or tgt= does not")
        corpus = read_corpus(config.source_path, None, config.encoding, layout)
        sides = model.foundation.source_language, model.foundation.target_language
        filled = [
            [bool(language.clean(text)) for language, text in zip(sides, pair, strict=True)]
            for pair in zip(corpus.sources, corpus.targets, strict=True)
        ]
        lone = [n for n, pair in zip(corpus.line_numbers, filled, strict=True) if sum(pair) == 1]
        warn_skipped(corpus.name, lone, "pairs with an empty side")
        kept = corpus.select([row for row, pair in enumerate(filled) if all(pair)])
        add_pairs(model.engine, kept.sources, kept.targets, corpus.entries)
        with writing(destination):
            _check_destination(config, folder, destination)
            write_checkpoint(model, destination)
    logger.info("Added %d pairs to %s", len(kept), destination)
