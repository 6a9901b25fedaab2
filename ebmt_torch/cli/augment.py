"""`ebmt augment`"""

from dataclasses import dataclass

from ebmt_torch.catalogues.formats.memories import MEMORY_FORMATS, write_memory
from ebmt_torch.cli.console import output_stream, write_lines
from ebmt_torch.cli.options import PairOptions
from ebmt_torch.io.corpus_files import read_pairs
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.names import output_format
from ebmt_torch.neural import augment


@dataclass
class AugmentOptions(PairOptions):
    """The keys of `ebmt augment`."""

    pairs: bool = True  # the input is a corpus; if false, it has sources alone
    matches: int = 1  # the examples whose translations follow a source
    threshold: float = 0.5  # the least match of one
    separator: str = "@@@"  # stands before each of them
    method: str | None = None  # edit, collocations, bm25 or coverage; by default the model's own


def run(config: AugmentOptions) -> None:
    model = config.translator()
    options = config.matches, config.threshold, f" {config.separator} ", config.method
    if not config.pairs:
        sources = read_lines(config.source_path, config.encoding)
        write_lines(config.output, augment(model, sources, None, *options))
        return
    kind = output_format(config.output, MEMORY_FORMATS, "tsv")
    rows = read_pairs(config.source_path, config.encoding, config.layout(model))[0]
    sources, targets = ([" ".join(cells[side].split()) for _, cells in rows] for side in (0, 1))
    pairs = list(zip(augment(model, sources, targets, *options), targets, strict=True))
    if kind == "tsv":  # with no header, as the toolkits of neural MT read it
        write_lines(config.output, map("\t".join, pairs))
        return
    with output_stream(config.output) as stream:
        write_memory(pairs, (model.text.source.tag, model.text.target.tag), kind, stream, {})
