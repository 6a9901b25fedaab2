"""`ebmt add`"""

import logging
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from ebmt_torch.cli.console import input_lines
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError
from ebmt_torch.text.corpus import pair_separator
from ebmt_torch.training.checkpoint import save

logger = logging.getLogger(__name__)


@dataclass
class Config(StreamOptions):
    """`input` has a source, a tab and a target on each line. `output` is another checkpoint."""


def _pairs(lines: list[str], name: str) -> list[list[str]]:
    separator, pairs = pair_separator(lines), []
    for number, line in enumerate(lines, 1):
        if line.strip():
            pairs.append([cell.strip() for cell in line.split(separator)[:2]])
            if len(pairs[-1]) < 2 or not all(pairs[-1]):
                raise EbmtError(
                    f"{name}, line {number}: expected a source, a tab and a target; "
                    "nothing was added"
                )
    if not pairs:
        raise EbmtError(f"{name} is empty: it has no pair to add")
    return pairs


def run(config: Config) -> None:
    if config.output == "-":
        raise EbmtError("output names the folder of a checkpoint, so it cannot be stdout")
    pairs = _pairs(input_lines(config.input, config.encoding), config.input or "standard input")
    folder = Path(config.checkpoint).expanduser()
    in_place = not config.output and folder.is_dir()
    with FileLock(folder / ".add.lock") if in_place else nullcontext():  # two adds take turns
        model = config.translator()
        model.add([source for source, _ in pairs], [target for _, target in pairs])
        save(model, config.output or folder)
    logger.info("Added %d pairs to %s", len(pairs), config.output or folder)
