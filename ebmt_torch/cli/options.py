"""Options that several verbs share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from omegaconf import MISSING

from ebmt_torch.api import load
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.systems.translator import Translator


@dataclass
class CheckpointOptions:
    """The keys of every verb that opens or writes a checkpoint."""

    checkpoint: str = MISSING
    device: str = "auto"
    plugins: list[str] = field(default_factory=list)  # files or modules that register components

    def translator(self) -> Translator:
        model = load(self.checkpoint, self.device)
        if not isinstance(model, Translator):
            raise EbmtError(
                f"{self.checkpoint} holds model={model.config.name}, which does not translate; "
                "use `ebmt predict`"
            )
        return model


@dataclass
class OutputOptions(CheckpointOptions):
    """The keys of a verb that may write a file."""

    output: str | None = None
    overwrite: bool = False  # replace a file that ebmt did not write, or another model

    @property
    def outputs(self) -> Sequence[str]:
        """The keys that name a file to write."""
        return ["output"]

    @property
    def fills_in_place(self) -> bool:
        """Whether the output is the input with nothing taken away."""
        return False


@dataclass
class StreamOptions(OutputOptions):
    """The keys of a verb that reads a file, or standard input."""

    input: str | None = None
    encoding: str | None = None

    @property
    def source_path(self) -> str:
        return self.input or STDIN


@dataclass
class PairOptions(StreamOptions):
    """The keys of a verb whose `input` is a corpus. They match those of the `data` group."""

    columns: list[str] = field(default_factory=list)
    delimiter: str | None = None
    quoted: bool | None = None
    src: str | None = None  # by default, the checkpoint's languages
    tgt: str | None = None

    def layout(self, model: Translator) -> Layout:
        source, target = known_languages(model)
        return Layout(
            self.src or source, self.tgt or target, self.columns, self.delimiter, self.quoted
        )


def known_languages(model: Translator) -> list[str | None]:
    return [
        None if x.code == "und" else x.full_code for x in (model.text.source, model.text.target)
    ]
