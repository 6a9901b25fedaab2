"""`ebmt collocates`"""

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

    checkpoint: str = ""
    word: str | None = None  # list the collocates of this word
    side: str = "source"  # the language of that word: `source` or `target`
    top: int = 20  # so many are listed
    rare_penalty: float | None = None  # by the size of the text, and 4 for one word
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
        if is_for_word and (is_for_text or not self.checkpoint or self.word is None):
            raise EbmtError("give checkpoint= and word= for one word, or input= for a whole text")
        if self.format == "auto":
            self.format = output_format(self.output, FORMATS_OF_TABLES, "markdown")
        require_choice("format", self.format, FORMATS_OF_TABLES)


def _of_text(config: CollocatesOptions) -> list[str]:
    data = DataConfig(train=config.source_path, src=config.src)
    settings = RunConfig(data, encoding=config.encoding, cache=False, device=config.device)
    model, text = read_text(CollocationFinderConfig(), Run.of(settings))
    wanted = ListConfig(
        config.top, config.rare_penalty, config.skip, config.stems, data.sample_words
    )
    rows = list_collocations(model.source_language, text, wanted)
    if not rows:
        raise EbmtError("the text is too short: no two of its words go together twice")
    return [render(Table(rows, ["first", "second"], "r"), config.format)]


def _of_word(config: CollocatesOptions, word: str) -> list[str]:
    model = load(config.checkpoint, config.device)
    holder: object = model
    languages: object = model
    if isinstance(model, Translator):
        holder = model.engine.find(Collocations)
        languages = model.foundation
    collocations = getattr(holder, f"{config.side}_collocations", None)
    if collocations is None or not collocations.is_trained:
        raise EbmtError(
            f"{config.checkpoint} has no {config.side} collocation model; "
            "train one with model=collocations"
        )
    language = getattr(languages, f"{config.side}_language")
    penalty = _PENALTY_FOR_ONE_WORD if config.rare_penalty is None else config.rare_penalty
    found = list_collocates(collocations, language, word, config.top, penalty)
    return [f"{each.word}\t{each.strength:.4f}\t{each.links}" for each in found]


def run(config: CollocatesOptions) -> None:
    lines = _of_text(config) if config.word is None else _of_word(config, config.word)
    write_lines(config.output, lines)
