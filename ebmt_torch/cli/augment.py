"""`ebmt augment`: append the translations of similar examples to each source.

A neural model that is trained on such inputs learns to copy from them.
"""

from dataclasses import dataclass

from ebmt_torch.catalogues.formats.memories import MEMORY_FORMATS, write_memory
from ebmt_torch.cli.console import output_stream, write_lines
from ebmt_torch.cli.options import PairOptions
from ebmt_torch.io.corpus_files import read_pairs
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.names import output_format
from ebmt_torch.neural import augment
from ebmt_torch.systems.translator import Translator


@dataclass
class AugmentOptions(PairOptions):
    """The keys of `ebmt augment`."""

    pairs: bool = True  # the input is a corpus; if false, it has sources alone
    matches: int = 1  # the examples whose translations follow a source
    threshold: float = 0.5  # the least similarity of an example, from 0 to 1
    separator: str = "@@@"  # stands before each of them
    method: str | None = None  # a search of `ExampleIndex`; by default the model's own


def _augmented(
    config: AugmentOptions, model: Translator, sources: list[str], targets: list[str] | None
) -> list[str]:
    """With `targets`, no source is shown its own translation, which would give the answer away."""
    separator = f" {config.separator} "
    return augment(
        model, sources, targets, config.matches, config.threshold, separator, config.method
    )


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def run(config: AugmentOptions) -> None:
    model = config.translator()
    if not config.pairs:
        sources = read_lines(config.source_path, config.encoding)
        write_lines(config.output, _augmented(config, model, sources, None))
        return
    kind = output_format(config.output, MEMORY_FORMATS, "tsv")
    rows, _ = read_pairs(config.source_path, config.encoding, config.layout(model))
    sources = [_on_one_line(cells[0]) for _, cells in rows]
    targets = [_on_one_line(cells[1]) for _, cells in rows]
    augmented = _augmented(config, model, sources, targets)
    pairs = list(zip(augmented, targets, strict=True))
    if kind == "tsv":  # with no header, as the toolkits of neural MT read it
        write_lines(config.output, (f"{source}\t{target}" for source, target in pairs))
        return
    languages = (model.text.source.tag, model.text.target.tag)
    with output_stream(config.output) as stream:
        write_memory(pairs, languages, kind, stream, {})
