"""`ebmt add`: add sentence pairs to a checkpoint's memory, with no retraining."""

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
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus, warn_skipped
from ebmt_torch.text.language_codes import pairs_agree

logger = logging.getLogger(__name__)


@dataclass
class AddOptions(PairOptions):
    """The keys of `ebmt add`. `output` is another checkpoint."""

    @property
    def outputs(self) -> Sequence[str]:
        """Empty, as the output is no file, and `run` checks the folder itself."""
        return []


def _check_destination(config: AddOptions, folder: Path, destination: Path) -> None:
    """Refuse a destination at which the model of `folder` would replace something else."""
    require_writable(destination)
    require_no_foreign_manifest(destination)
    is_elsewhere = destination.resolve() != folder.resolve()
    if is_elsewhere and (destination / MANIFEST).exists() and not config.overwrite:
        raise EbmtError(
            f"{destination} holds another model; choose another folder, or give overwrite=true"
        )


def _complete_pairs(corpus: Corpus, model: Translator) -> Corpus:
    """The pairs that have text on both sides. It warns of those that have it on only one."""
    foundation = model.foundation
    complete_rows = []
    one_sided_lines = []
    for row, (source, target) in enumerate(zip(corpus.sources, corpus.targets, strict=True)):
        has_source = bool(foundation.source_language.clean(source))
        has_target = bool(foundation.target_language.clean(target))
        if has_source and has_target:
            complete_rows.append(row)
        elif has_source or has_target:
            one_sided_lines.append(corpus.line_numbers[row])
    warn_skipped(corpus.name, one_sided_lines, "pairs with an empty side")
    return corpus.select(complete_rows)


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
    # `writing` locks the folder. That must happen before the model is read, or another `add` could
    # slip in between, and its pairs would be lost.
    lock = writing(destination) if (destination / MANIFEST).exists() else nullcontext()
    with lock:
        model = config.translator()
        layout = config.layout(model)
        source, target = known_languages(model)
        if not pairs_agree((layout.source, layout.target), [source, target]):
            raise EbmtError(f"{folder} translates {source} to {target}, and src= or tgt= does not")
        corpus = read_corpus(config.source_path, None, config.encoding, layout)
        kept = _complete_pairs(corpus, model)
        add_pairs(model.engine, kept.sources, kept.targets, corpus.entries)
        with writing(destination):
            _check_destination(config, folder, destination)  # it may have been filled meanwhile
            write_checkpoint(model, destination)
    logger.info("Added %d pairs to %s", len(kept), destination)
