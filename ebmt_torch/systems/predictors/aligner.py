"""The word aligner on its own: sentence pairs in, links out.

Links are written in the Pharaoh format, in which "0-0 1-2" links source word 0 to target word 0,
and source word 1 to target word 2.

A `Language` is one side's tokeniser and vocabulary. Word ids come as a `Ragged`, a flat tensor that
is cut into a row for each sentence. The aligner usually takes *stems*: `aligner_ids` gives words
that begin alike one id.
"""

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
from ebmt_torch.text.sentence import Sentence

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
        """Gives the links of each line, which is a source and a target with a tab or ` ||| `."""
        require_lines(lines)
        sources = []
        targets = []
        for number, line in enumerate(lines, 1):
            source, target = self._read_pair(line, number)
            sources.append(source)
            targets.append(target)
        source_ids = self._ids(self.source_language, sources)
        target_ids = self._ids(self.target_language, targets)
        # Tokens that both sides share, such as numbers, hint at links. So does an encoder, if any.
        shared = [shared_tokens(*pair) for pair in zip(sources, targets, strict=True)]
        copy_links = Ragged.from_lists(shared, source_ids.values.device)
        hints = hints_for(self.encoder, sources, targets, copy_links)
        return format_links(self.aligner.align(source_ids, target_ids, hints))

    def _read_pair(self, line: str, number: int) -> tuple[Sentence, Sentence]:
        """Tokenises the two sides of a line. A blank line gives two empty ones."""
        separator = "\t" if "\t" in line else BARS
        cells = line.split(separator)
        has_target = len(cells) > 1
        if line.strip() and not has_target:
            raise EbmtError(f"line {number} has no tab or ' ||| ' between source and target")
        source = self.source_language.tokenize(cells[0])
        target = self.target_language.tokenize(cells[1] if has_target else "")
        if max(len(source), len(target)) > _MAX_TOKENS:
            raise EbmtError(f"line {number} has a side of over {_MAX_TOKENS} tokens; split it")
        return source, target

    def _ids(self, language: Language, sentences: Sequence[Sentence]) -> Ragged:
        return aligner_ids(self.aligner, language, language.encode(sentences))
