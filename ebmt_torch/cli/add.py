"""`ebmt add`"""

import logging
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from ebmt_torch.checkpoint.folder import save
from ebmt_torch.cli.options import PairOptions
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.text.corpus import warn_skipped

logger = logging.getLogger(__name__)


@dataclass
class Config(PairOptions):
    """`output` is another checkpoint."""


def run(config: Config) -> None:
    if config.output == "-":
        raise EbmtError("output names the folder of a checkpoint, so it cannot be stdout")
    folder = Path(config.checkpoint).expanduser()
    in_place = not config.output and folder.is_dir()
    with FileLock(folder / ".add.lock") if in_place else nullcontext():  # two adds take turns
        model = config.translator()
        corpus = read_corpus(config.source_path, None, config.encoding, config.layout(model))
        sides = model.foundation.source_language, model.foundation.target_language
        filled = [
            [bool(language.clean(text)) for language, text in zip(sides, pair, strict=True)]
            for pair in zip(corpus.sources, corpus.targets, strict=True)
        ]
        lone = [n for n, pair in zip(corpus.line_numbers, filled, strict=True) if sum(pair) == 1]
        warn_skipped(corpus.name, lone, "pairs with an empty side")
        kept = corpus.select([row for row, pair in enumerate(filled) if all(pair)])
        add_pairs(model.engine, kept.sources, kept.targets, corpus.entries)
        save(model, config.output or folder)
    logger.info("Added %d pairs to %s", len(kept), config.output or folder)
