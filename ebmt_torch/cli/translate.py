"""`ebmt translate`"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from ebmt_torch.cli.console import input_lines, output_stream
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.systems.translator import Translation

_LINES_PER_CHUNK = 5000


@dataclass
class Config(StreamOptions):
    nbest: int = 1
    format: str = "text"
    parses: str | None = None  # CoNLL-U or KNP of the input, used in place of the parser
    voices: str | None = None  # the input's true voices, used in place of the classifier

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("text", "jsonl"))
        require_at_least(1, nbest=self.nbest)


def _render(config: Config, number: int, source: str, options: list[Translation]) -> Iterator[str]:
    if config.format == "jsonl":
        record = {"source": source, **asdict(options[0])}
        if config.nbest > 1:
            record["nbest"] = list(map(asdict, options))
        yield json.dumps(record, ensure_ascii=False)
    elif config.nbest == 1:
        yield options[0].text
    else:  # Moses' n-best format, with its escape for the bar
        for option in options:
            text = option.text.replace("&#124;", "&amp;#124;").replace("|", "&#124;")
            features = " ".join(f"{name}= {value:.6g}" for name, value in option.features.items())
            yield f"{number} ||| {text} ||| {features} ||| {option.score:.6g}"


def run(config: Config) -> None:
    model = config.translator()
    if config.parses:
        model.use_parses(config.parses, config.encoding)
    if config.voices:
        model.use_voices(config.voices, config.encoding)
    lines = input_lines(config.input, config.encoding)
    with output_stream(config.output) as stream:
        for start in range(0, len(lines), _LINES_PER_CHUNK):
            chunk = lines[start : start + _LINES_PER_CHUNK]
            for number, options in enumerate(model.nbest(chunk, config.nbest), start):
                stream.writelines(
                    f"{row}\n" for row in _render(config, number, lines[number], options)
                )
