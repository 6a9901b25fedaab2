"""The word aligner on its own: sentence pairs in, links out."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import nn

from ebmt_torch.components.foundation import aligner_ids
from ebmt_torch.components.similarity import hints_for
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.delimited import BARS
from ebmt_torch.io.formats.pharaoh import format_links
from ebmt_torch.models.alignment.aligner import Aligner, AlignerConfig
from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.bitext import TextConfig, shared_tokens
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import require_lines

_MAX_TOKENS = 1000  # of a side; the HMM's work grows with the cube of the length


@dataclass
class TextAlignerConfig(AlignerConfig, EncoderConfig):
    """The keys of `model=aligner`."""

    name: str = "aligner"

    def __post_init__(self) -> None:
        AlignerConfig.__post_init__(self)
        EncoderConfig.__post_init__(self)


class TextAligner(nn.Module):
    """An aligner with its two tokenisers, so that it takes raw text."""

    def __init__(self, config: TextAlignerConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.source_language = Language(text.source)
        self.target_language = Language(text.target)
        self.aligner = Aligner(config)
        self.encoder = TextEncoder.of(config)

    def predict(self, lines: Sequence[str]) -> list[str]:
        """Pharaoh links for lines of source and target, separated by a tab or ` ||| `."""
        sources = []
        targets = []
        require_lines(lines)
        for number, line in enumerate(lines, 1):
            source, *rest = line.split("\t" if "\t" in line else BARS)
            if source.strip() and not rest:
                raise EbmtError(f"line {number} has no tab or ' ||| ' between source and target")
            sources.append(self.source_language.tokenize(source))
            targets.append(self.target_language.tokenize(rest[0] if rest else ""))
            if max(len(sources[-1]), len(targets[-1])) > _MAX_TOKENS:
                raise EbmtError(f"line {number} has a side of over {_MAX_TOKENS} tokens; split it")
        ids = [
            aligner_ids(self.aligner, language, language.encode(side))
            for language, side in ((self.source_language, sources), (self.target_language, targets))
        ]
        hints = Ragged.from_lists(list(map(shared_tokens, sources, targets)), ids[0].values.device)
        hints = hints_for(self.encoder, sources, targets, hints)
        return format_links(self.aligner.align(ids[0], ids[1], hints))
