"""`ebmt collocates`"""

from dataclasses import dataclass

from omegaconf import MISSING

from ebmt_torch.checkpoint.folder import load
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import CheckpointOptions
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.systems.predictors.collocations import list_collocates
from ebmt_torch.systems.translator import Translator


@dataclass
class CollocatesOptions(CheckpointOptions):
    """The keys of `ebmt collocates`."""

    word: str = MISSING
    side: str = "source"
    top: int = 20
    rare_penalty: float = 4.0

    def __post_init__(self) -> None:
        require_choice("side", self.side, ("source", "target"))


def run(config: CollocatesOptions) -> None:
    model = load(config.checkpoint, config.device)
    holder: object = model
    languages: object = model
    if isinstance(model, Translator):
        holder, languages = model.engine.find(Collocations), model.foundation
    collocations = getattr(holder, f"{config.side}_collocations", None)
    if collocations is None or not collocations.is_trained:
        raise EbmtError(
            f"{config.checkpoint} has no {config.side} collocation model; "
            "train one with model=collocations"
        )
    language = getattr(languages, f"{config.side}_language")
    found = list_collocates(collocations, language, config.word, config.top, config.rare_penalty)
    write_lines(None, (f"{each.word}\t{each.strength:.4f}\t{each.links}" for each in found))
