"""`ebmt export`"""

from dataclasses import dataclass

from omegaconf import MISSING

from ebmt_torch.cli.options import CheckpointOptions
from ebmt_torch.text.arpa import write_arpa


@dataclass
class Config(CheckpointOptions):
    output: str = MISSING


def run(config: Config) -> None:
    model = config.translator()
    write_arpa(model.lms.words.to_arpa(model.target_language.vocabulary.words), config.output)
