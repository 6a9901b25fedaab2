"""`ebmt export`: write a checkpoint's memory, language model or network for other programs."""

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

    output: str = MISSING  # a .tmx, .tsv, .csv or .arpa file, or the folder for a network
    added: bool = False  # only the pairs that were added after training
    contexts: bool = True  # keep the contexts and plural forms of catalogues, as only TMX can
    format: str = "auto"  # or `huggingface`

    @property
    def outputs(self) -> Sequence[str]:
        if self.format == "auto":
            return ["output"]
        return []  # a network goes to a folder, which is never replaced

    @property
    def kind(self) -> str:
        """The format of the file to write."""
        if self.added and self.output == STDIN:
            return "tsv"
        return output_format(self.output, (*MEMORY_FORMATS, "arpa"), "arpa")

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("auto", "huggingface"))
        if self.format == "auto" and self.kind == "arpa" and self.added:
            raise EbmtError("added=true writes pairs, so output must end in .tmx, .tsv or .csv")


def _write_network(model: Translator, folder: Path) -> None:
    """Write the network as transformers saves one. The folder appears whole, or not at all."""
    component = model.engine.find(PretrainedNetwork)
    if component is None:
        raise EbmtError("this model has no network to export; train it with model=neural")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise EbmtError(f"{folder} is there already; choose a new or empty folder")
    require_writable(folder)
    network = component.open()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        unfinished = Path(scratch, "network")
        network.model.save_pretrained(unfinished)
        network.tokenizer.save_pretrained(unfinished)
        unfinished.replace(folder)
    sample_input = network.inputs(["Text"])[0]
    logger.info("Give it inputs of this form: %r", network.source_text(sample_input))


def _write_language_model(model: Translator, path: str) -> None:
    word_model = model.engine.having(LanguageModels)[0].words
    vocabulary = model.foundation.target_language.vocabulary
    write_arpa(word_model.to_arpa(vocabulary.words), path)


def _entries_of(pairs: Sequence[Pair], model: Translator) -> dict[Pair, list[Entry]]:
    """For each pair, the entries of PO or XLIFF catalogues that it came from.

    An entry whose own translation is not among the pairs goes with another pair of its source.
    """
    clean = model.foundation.source_language.clean
    target_of = dict(pairs)
    known_pairs = set(pairs)
    entries: dict[Pair, list[Entry]] = {}
    for entry in model.foundation.writer.entries.behind(target_of, clean):
        # A pair is stored without the marks of shortcut keys, such as the & of `&Open`.
        source, target, _ = pair_without_keys(entry.source_of(0), entry.targets[0])
        source = clean(source)
        if (source, target) not in known_pairs:
            target = target_of[source]
        entries.setdefault((source, target), []).append(entry)
    return entries


def _write_pairs(config: ExportOptions, model: Translator) -> None:
    foundation = model.foundation
    first_pair = foundation.first_added if config.added else 0
    pairs = foundation.memory.pairs(first_pair)
    entries = _entries_of(pairs, model) if config.contexts else {}
    lost = 0  # the entries with parts that only TMX can hold
    for entries_of_pair in entries.values():
        lost += sum(1 for entry in entries_of_pair if entry.context or entry.plural)
    if lost and config.kind != "tmx":
        raise EbmtError(
            f"a table would lose the contexts or plural forms of {lost} entries; write .tmx, or "
            "give contexts=false"
        )
    languages = (model.text.source.tag, model.text.target.tag)
    with output_stream(config.output) as stream:
        write_memory(pairs, languages, config.kind, stream, entries)
    logger.info("Wrote %d pairs", len(pairs))


def run(config: ExportOptions) -> None:
    model = config.translator()
    if config.format == "huggingface":
        _write_network(model, Path(config.output).expanduser().resolve())
    elif config.kind == "arpa":
        _write_language_model(model, config.output)
    else:
        _write_pairs(config, model)
