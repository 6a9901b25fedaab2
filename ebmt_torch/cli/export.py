"""`ebmt export`"""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from omegaconf import MISSING

from ebmt_torch.catalogues.formats.memories import MEMORY_FORMATS, Pair, write_memory
from ebmt_torch.catalogues.messages.accelerators import pair_without_keys
from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.cli.console import output_stream
from ebmt_torch.cli.options import OutputOptions
from ebmt_torch.components.lm.component import LanguageModels
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.io.formats.arpa import write_arpa
from ebmt_torch.io.names import output_format
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.neural.component import PretrainedNetwork
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)


@dataclass
class ExportOptions(OutputOptions):
    """The keys of `ebmt export`.

    It writes the memory if `output` ends in .tmx, .tsv or .csv, and otherwise the language model.
    With `format=huggingface` it writes the network into a new folder.
    """

    output: str = MISSING
    added: bool = False  # only the pairs that were added after training
    contexts: bool = True  # keep the contexts and plural forms of catalogues, as only TMX can
    format: str = "auto"  # or `huggingface`

    @property
    def outputs(self) -> Sequence[str]:
        return ["output"] * (self.format == "auto")  # a folder is never replaced

    @property
    def kind(self) -> str:
        if self.added and self.output == STDIN:
            return "tsv"
        return output_format(self.output, (*MEMORY_FORMATS, "arpa"), "arpa")

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("auto", "huggingface"))
        if self.format == "auto" and self.kind == "arpa" and self.added:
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


def _entries_of(pairs: Sequence[Pair], model: Translator) -> dict[Pair, list[Entry]]:
    """Each entry of a catalogue goes with its own pair, or else with another of its source."""
    clean = model.foundation.source_language.clean
    targets_of = dict(pairs)
    known = set(pairs)
    found: dict[Pair, list[Entry]] = {}
    for entry in model.foundation.writer.entries.behind(targets_of, clean):
        source, target, _ = pair_without_keys(entry.source_of(0), entry.targets[0])
        source = clean(source)
        pair = (source, target) if (source, target) in known else (source, targets_of[source])
        found.setdefault(pair, []).append(entry)
    return found


def run(config: ExportOptions) -> None:
    model = config.translator()
    if config.format == "huggingface":
        _write_network(model, Path(config.output).expanduser().resolve())
        return
    foundation = model.foundation
    if config.kind == "arpa":
        words = model.engine.having(LanguageModels)[0].words
        write_arpa(words.to_arpa(foundation.target_language.vocabulary.words), config.output)
        return
    pairs = foundation.memory.pairs(foundation.first_added if config.added else 0)
    entries = _entries_of(pairs, model) if config.contexts else {}
    lost = sum(bool(x.context or x.plural) for each in entries.values() for x in each)
    if lost and config.kind != "tmx":
        raise EbmtError(
            f"a table would lose the contexts or plural forms of {lost} entries; write .tmx, or "
            "give contexts=false"
        )
    languages = model.text.source.tag, model.text.target.tag
    with output_stream(config.output) as stream:
        write_memory(pairs, languages, config.kind, stream, entries)
    logger.info("Wrote %d pairs", len(pairs))
