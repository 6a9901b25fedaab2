"""Options that several verbs share.

Each verb has a dataclass of its keys, which inherits from one of these. A field that is `MISSING`
must be given on the command line.
"""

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

    checkpoint: str = MISSING  # a model's folder, or its id on the Hugging Face hub
    device: str = "auto"  # `cpu`, `cuda`, or `auto` for CUDA if it is present
    plugins: list[str] = field(default_factory=list)  # files or modules that register components

    def translator(self) -> Translator:
        """Load the checkpoint, which must hold a model that translates."""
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

    output: str | None = None  # a file; by default stdout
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

    input: str | None = None  # a file; by default stdin
    encoding: str | None = None  # of the input; by default it is detected

    @property
    def source_path(self) -> str:
        return self.input or STDIN


@dataclass
class PairOptions(StreamOptions):
    """The keys of a verb whose `input` is a corpus. They match those of the `data` group."""

    columns: list[str] = field(default_factory=list)  # of a table: names, or numbers from 1
    delimiter: str | None = None  # what separates a table's columns; guessed by default
    quoted: bool | None = None  # whether quotes in a TSV file are a spreadsheet's
    src: str | None = None  # the source language; by default the checkpoint's
    tgt: str | None = None  # the target language; by default the checkpoint's

    def layout(self, model: Translator) -> Layout:
        """How to read the corpus."""
        source, target = known_languages(model)
        return Layout(
            self.src or source, self.tgt or target, self.columns, self.delimiter, self.quoted
        )


def known_languages(model: Translator) -> list[str | None]:
    """The codes of a model's source and target language. None for one that is undetermined."""
    languages = [model.text.source, model.text.target]
    return [None if language.code == "und" else language.full_code for language in languages]
