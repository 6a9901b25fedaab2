"""`ebmt translate`"""

import json
from collections.abc import Iterator
from dataclasses import dataclass

from ebmt_torch.cli import page
from ebmt_torch.cli.console import input_lines, output_stream
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.systems.lines import Translation
from ebmt_torch.systems.translator import Translator

_LINES_PER_CHUNK = 5000


@dataclass
class Config(StreamOptions):
    nbest: int = 1
    format: str = "text"
    parses: str | None = None  # CoNLL-U, KNP or brackets of the input, used in place of the parser
    voices: str | None = None  # the input's true voices, used in place of the classifier

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("text", "jsonl", "html"))
        require_at_least(1, nbest=self.nbest)


def _moses_nbest(number: int, options: list[Translation]) -> Iterator[str]:
    for option in options:
        text = option.text.replace("&#124;", "&amp;#124;").replace("|", "&#124;")
        features = " ".join(f"{name}= {value:.6g}" for name, value in option.features.items())
        yield f"{number} ||| {text} ||| {features} ||| {option.score:.6g}"


def _render(config: Config, model: Translator, lines: list[str]) -> Iterator[str]:
    yield from [page.HEAD] * (config.format == "html")
    for start in range(0, len(lines), _LINES_PER_CHUNK):
        chunk = lines[start : start + _LINES_PER_CHUNK]
        if config.format == "jsonl":
            yield from (
                json.dumps(x, ensure_ascii=False) for x in model.explain(chunk, config.nbest)
            )
        elif config.format == "html":
            for record in model.explain(chunk, config.nbest):
                yield from page.section(record, model.weights.as_dict())
        elif config.nbest == 1:
            yield from model.translate(chunk)
        else:
            for number, options in enumerate(model.nbest(chunk, config.nbest), start):
                yield from _moses_nbest(number, options)
    yield from [page.FOOT] * (config.format == "html")


def run(config: Config) -> None:
    model = config.translator()
    if config.parses:
        model.use_parses(config.parses, config.encoding)
    if config.voices:
        model.use_voices(config.voices, config.encoding)
    lines = input_lines(config.input, config.encoding)
    with output_stream(config.output) as stream:
        stream.writelines(f"{row}\n" for row in _render(config, model, lines))
