"""`ebmt export`"""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from omegaconf import MISSING

from ebmt_torch.cli.console import output_stream
from ebmt_torch.cli.options import OutputOptions
from ebmt_torch.components.lm.component import LanguageModels
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.io.files import STDIN
from ebmt_torch.io.formats.arpa import write_arpa
from ebmt_torch.io.formats.memories import write_table, write_tmx
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.neural.component import PretrainedNetwork
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)

_DELIMITERS = {".tsv": "\t", ".csv": ","}


@dataclass
class ExportOptions(OutputOptions):
    """The keys of `ebmt export`.

    It writes the memory if `output` ends in .tmx, .tsv or .csv, and otherwise the language model.
    With `format=huggingface` it writes the network into a new folder.
    """

    output: str = MISSING
    added: bool = False  # only the pairs that were added after training
    format: str = "auto"

    @property
    def outputs(self) -> Sequence[str]:
        return ["output"] * (self.format == "auto")  # a folder is never replaced

    @property
    def suffix(self) -> str:
        return ".tsv" if self.added and self.output == STDIN else Path(self.output).suffix.lower()

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("auto", "huggingface"))
        if self.added and self.suffix not in (".tmx", *_DELIMITERS):
            raise EbmtError("added=true writes pairs, so output must end in .tmx, .tsv or .csv")


def _write_network(model: Translator, folder: Path) -> None:
    """The folder appears whole, or not at all."""
    if (component := model.engine.find(PretrainedNetwork)) is None:
        raise EbmtError("this model has no network to export; train it with model=neural")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise EbmtError(f"{folder} is there already; choose a new or empty folder")
    require_writable(folder)
    network = component.open()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        for part in (network.model, network.tokenizer):
            part.save_pretrained(Path(scratch, "network"))
        Path(scratch, "network").replace(folder)
    logger.info("Give it inputs of this form: %r", network.source_text(network.inputs(["Text"])[0]))


def run(config: ExportOptions) -> None:
    model = config.translator()
    if config.format == "huggingface":
        _write_network(model, Path(config.output).expanduser().resolve())
        return
    foundation, languages = model.foundation, [model.text.source.tag, model.text.target.tag]
    if config.suffix not in (".tmx", *_DELIMITERS):
        words = model.engine.having(LanguageModels)[0].words
        write_arpa(words.to_arpa(foundation.target_language.vocabulary.words), config.output)
        return
    if config.suffix == ".tmx" and len({*languages} - {"und"}) < 2:
        raise EbmtError("TMX needs two different languages, which this model lacks; write .tsv")
    pairs = foundation.memory.pairs(foundation.first_added if config.added else 0)
    with output_stream(config.output) as stream:
        if config.suffix == ".tmx":
            write_tmx(pairs, languages, stream.buffer)  # type: ignore[attr-defined]
        else:
            write_table(pairs, languages, _DELIMITERS[config.suffix], stream)
    logger.info("Wrote %d pairs", len(pairs))
