"""`ebmt export`"""

from dataclasses import dataclass
from typing import cast

from omegaconf import MISSING

from ebmt_torch.cli.options import CheckpointOptions
from ebmt_torch.components.lm.component import LanguageModels
from ebmt_torch.io.formats.arpa import write_arpa


@dataclass
class Config(CheckpointOptions):
    output: str = MISSING


def run(config: Config) -> None:
    model = config.translator()
    lms = cast(LanguageModels, model.components["lm"])
    write_arpa(lms.words.to_arpa(model.foundation.target_language.vocabulary.words), config.output)
