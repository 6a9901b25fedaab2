"""Options that several verbs share."""

from dataclasses import dataclass
from pathlib import Path

from omegaconf import MISSING

from ebmt_torch.errors import EbmtError
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.files import default_cache_dir
from ebmt_torch.training.checkpoint import load
from ebmt_torch.training.data import Data, DataConfig


@dataclass
class CheckpointOptions:
    checkpoint: str = MISSING
    device: str = "auto"

    def translator(self) -> Translator:
        model = load(self.checkpoint, self.device)
        if not isinstance(model, Translator):
            raise EbmtError(
                f"{self.checkpoint} holds model={model.config.name}, which does not translate; "
                "use `ebmt predict`"
            )
        return model


@dataclass
class StreamOptions(CheckpointOptions):
    input: str | None = None
    output: str | None = None
    encoding: str | None = None


@dataclass
class DataOptions(CheckpointOptions):
    data: DataConfig = MISSING
    encoding: str | None = None
    cache_dir: str | None = None

    def open_data(self) -> Data:
        folder = Path(self.cache_dir).expanduser() if self.cache_dir else default_cache_dir()
        return Data(self.data, folder, self.encoding)
