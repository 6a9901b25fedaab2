"""`ebmt predict`"""

from dataclasses import dataclass

from ebmt_torch.checkpoint.folder import load
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import read_lines
from ebmt_torch.systems.translator import Translator


@dataclass
class PredictOptions(StreamOptions):
    """The keys of `ebmt predict`."""


def run(config: PredictOptions) -> None:
    model = load(config.checkpoint, config.device)
    if isinstance(model, Translator):
        raise EbmtError(f"{config.checkpoint} holds a translation model; use `ebmt translate`")
    write_lines(config.output, model.predict(read_lines(config.source_path, config.encoding)))
