"""`ebmt collocates`: list the collocations of a text, or the collocates of a word.

A collocation is a pair of words that go together, and r is its strength from 0 to 1. For a text, a
model is trained on the spot. For one word, that of a checkpoint is asked.
"""

from dataclasses import dataclass

from ebmt_torch.checkpoint.folder import load
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.experiments.rendering import FORMATS_OF_TABLES, render
from ebmt_torch.experiments.table import Table
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.names import output_format
from ebmt_torch.systems.predictors.collocation_list import ListConfig, list_collocations
from ebmt_torch.systems.predictors.collocations import CollocationFinderConfig, list_collocates
from ebmt_torch.systems.translator import Translator
from ebmt_torch.training.predictors.collocations import read_text
from ebmt_torch.training.run import Run, RunConfig

_PENALTY_FOR_ONE_WORD = 4.0  # as published


@dataclass
class CollocatesOptions(StreamOptions):
    """The keys of `ebmt collocates`: `input` for a text, or `checkpoint` and `word` for a word."""

    checkpoint: str = ""  # for one word: a model that has collocations
    word: str | None = None  # list the collocates of this word
    side: str = "source"  # the language of that word: `source` or `target`
    top: int = 20  # so many are listed
    rare_penalty: float | None = None  # on rare pairs; by default by the text's size, 4 for a word
    skip: int = 50  # so many of a text's commonest words are in no pair
    stems: bool = True  # count the forms of a word together, in a language that Snowball knows
    src: str | None = None  # a text's language; by default it is detected
    format: str = "auto"  # of a text's table: by the name of the output, and otherwise markdown

    def __post_init__(self) -> None:
        require_choice("side", self.side, ("source", "target"))
        require_at_least(1, top=self.top)
        require_at_least(0, skip=self.skip, rare_penalty=self.rare_penalty or 0)
        is_for_word = bool(self.checkpoint) or self.word is not None or self.side != "source"
        is_for_text = bool(self.input or self.src) or self.format != "auto"
        has_checkpoint_and_word = bool(self.checkpoint) and self.word is not None
        if is_for_word and (is_for_text or not has_checkpoint_and_word):
            raise EbmtError("give checkpoint= and word= for one word, or input= for a whole text")
        if self.format == "auto":
            self.format = output_format(self.output, FORMATS_OF_TABLES, "markdown")
        require_choice("format", self.format, FORMATS_OF_TABLES)


def _of_text(config: CollocatesOptions) -> list[str]:
    """The table of a text's strongest collocations."""
    data = DataConfig(train=config.source_path, src=config.src)
    settings = RunConfig(data, encoding=config.encoding, cache=False, device=config.device)
    model, text = read_text(CollocationFinderConfig(), Run.of(settings))
    listing = ListConfig(
        config.top, config.rare_penalty, config.skip, config.stems, data.sample_words
    )
    rows = list_collocations(model.source_language, text, listing)
    if not rows:
        raise EbmtError("the text is too short: no two of its words go together twice")
    table = Table(rows, keys=["first", "second"], title="r")
    return [render(table, config.format)]


def _of_word(config: CollocatesOptions, word: str) -> list[str]:
    """A line for each collocate of a word, with their r and the number of their links."""
    model = load(config.checkpoint, config.device)
    # A model of collocations alone holds both itself. A translator has them in two of its parts.
    collocations_owner: object = model
    languages_owner: object = model
    if isinstance(model, Translator):
        collocations_owner = model.engine.find(Collocations)
        languages_owner = model.foundation
    collocations = getattr(collocations_owner, f"{config.side}_collocations", None)
    if collocations is None or not collocations.is_trained:
        raise EbmtError(
            f"{config.checkpoint} has no {config.side} collocation model; "
            "train one with model=collocations"
        )
    language = getattr(languages_owner, f"{config.side}_language")
    penalty = _PENALTY_FOR_ONE_WORD if config.rare_penalty is None else config.rare_penalty
    collocates = list_collocates(collocations, language, word, config.top, penalty)
    return [f"{x.word}\t{x.strength:.4f}\t{x.links}" for x in collocates]


def run(config: CollocatesOptions) -> None:
    lines = _of_text(config) if config.word is None else _of_word(config, config.word)
    write_lines(config.output, lines)
