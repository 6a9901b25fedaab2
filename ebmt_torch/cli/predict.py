"""`ebmt predict`"""

from dataclasses import dataclass

from ebmt_torch.cli.console import input_lines, output_stream
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError
from ebmt_torch.systems.translator import Translator
from ebmt_torch.training.checkpoint import load


@dataclass
class Config(StreamOptions):
    pass


def run(config: Config) -> None:
    model = load(config.checkpoint, config.device)
    if isinstance(model, Translator):
        raise EbmtError(f"{config.checkpoint} holds a translation model; use `ebmt translate`")
    lines = input_lines(config.input, config.encoding)
    with output_stream(config.output) as stream:
        stream.writelines(f"{line}\n" for line in model.predict(lines))
