"""`ebmt translate`"""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import IO

from ebmt_torch.catalogues.formats.documents import kind_of
from ebmt_torch.checkpoint.folder import MANIFEST
from ebmt_torch.cli import page
from ebmt_torch.cli.console import output_stream, write_bytes
from ebmt_torch.cli.fill import fill_folder, filled
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.io.files import stream_lines
from ebmt_torch.io.formats.nbest import format_moses
from ebmt_torch.io.names import compression_of, format_of, output_format
from ebmt_torch.io.paths import names_many
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.io.writing import is_replaceable, resumable_write_text
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.parallel import is_first_rank, read_by_first_rank
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)

_CHUNK = 4000  # lines; fewer with n-best lists, and more on a GPU


@dataclass
class TranslateOptions(StreamOptions):
    """The keys of `ebmt translate`."""

    nbest: int = 1  # so many translations of each line, in Moses' format
    # `text`, `jsonl`, `html`, `po` or `xliff`; `auto` goes by the files' names.
    format: str = "auto"
    parses: str | None = None  # CoNLL-U, KNP or brackets of the input, used in place of the parser
    voices: str | None = None  # the input's true voices, used in place of the classifier
    wanted_voice: str | None = None  # that the Chinese should mark: passive, potential or other
    glossary: str | None = None  # a table or TBX file of terms to enforce
    columns: list[str] = field(default_factory=list)  # of the glossary
    distributed: bool = True  # under torchrun, share the work between the ranks

    @property
    def outputs(self) -> Sequence[str]:
        return [] if names_many(self.source_path) else ["output"]  # `fill_folder` checks its own

    @property
    def fills_in_place(self) -> bool:
        paths = [Path(name).expanduser() for name in (self.input, self.output) if name]
        is_same = len(paths) == 2 and all(map(Path.exists, paths)) and Path.samefile(*paths)
        return is_same and self.format in ("po", "xliff")

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("auto", "text", "jsonl", "html", "po", "xliff"))
        require_at_least(1, nbest=self.nbest)
        if self.format == "auto":
            kind = kind_of(self.source_path)
            if kind == "tmx":
                raise EbmtError(f"{self.input} is a memory; give it to `ebmt train` or `ebmt add`")
            self.format = kind if kind in ("po", "xliff") else self._format_of_output()

    def _format_of_output(self) -> str:
        """The lines of `a.html` go to `b.html` as they are, and so may those of a pipe."""
        named = format_of(self.output or "")
        if named in (format_of(self.source_path), "tsv", "csv", "markdown", "latex"):
            return "text"
        if named == "html" and self.source_path == STDIN:
            return "text"
        if names_many(self.source_path):
            return "text"  # the output is a folder
        return output_format(self.output, ("text", "jsonl", "html"), "text")


def _render(
    config: TranslateOptions, model: Translator, lines: list[str], start: int
) -> tuple[list[str], int]:
    """The rows of the output, and how many of the lines' translations are in doubt."""
    if config.format == "text":
        lists = model.nbest(lines, config.nbest)
        rows = [best.text for best, *_ in lists]
        if config.nbest > 1:
            rows = [row for each in enumerate(lists, start) for row in format_moses(*each)]
        return rows, sum(bool(best.doubts) for best, *_ in lists)
    records = model.explain(lines, config.nbest)
    if config.format == "jsonl":
        rows = [json.dumps(record, ensure_ascii=False) for record in records]
    else:
        weights = (model.final_pass or model.weights).as_dict()
        rows = [row for record in records for row in page.section(record, weights)]
    return rows, sum(bool(record["doubts"]) for record in records)


def _chunks(config: TranslateOptions, size: int, done: int) -> Iterator[tuple[list[str], int]]:
    """The lines after the first `done`, as they arrive, with the number of each chunk's first."""
    passed = 0
    groups = stream_lines(config.source_path, config.encoding)
    if Path(config.source_path).expanduser().is_file():  # nobody waits for the first answers
        every = chain.from_iterable(groups)
        groups = iter(lambda: list(islice(every, size)), [])
    for lines in groups:
        for start in range(max(done - passed, 0), len(lines), size):
            yield lines[start : start + size], passed + start
        passed += len(lines)


def _destination(config: TranslateOptions, files: ExitStack) -> tuple[IO[str], int]:
    """The output, and how many lines an interrupted run of the same command left for it."""
    line_for_line = config.format == "jsonl" or (config.format == "text" and config.nbest == 1)
    inputs = [config.source_path, f"{config.checkpoint}/{MANIFEST}", config.parses, config.voices]
    inputs.append(config.glossary)
    paths = [Path(name).expanduser() for name in inputs if name]
    to_file = config.output not in (None, STDIN) and is_replaceable(str(config.output))
    to_file = to_file and compression_of(str(config.output)) is None
    if not (line_for_line and to_file and is_first_rank() and all(map(Path.is_file, paths))):
        return files.enter_context(output_stream(config.output)), 0
    job = repr([config, *((x.stat().st_size, x.stat().st_mtime_ns) for x in paths)])
    stream, done = files.enter_context(resumable_write_text(str(config.output), job))
    if done:
        logger.info("Resuming after line %d", done)
    return stream, done


def _translate_lines(config: TranslateOptions, model: Translator) -> None:
    with model.engine.filling():
        size = _CHUNK * growth(model.device) // min(config.nbest, 20) or 1
    doubtful = 0
    glossary = model.foundation.glossary
    has_unused_glossary = bool(config.glossary)
    with ExitStack() as files:
        stream, done = _destination(config, files)
        stream.writelines([f"{page.HEAD}\n"] * (config.format == "html"))
        for chunk in read_by_first_rank(_chunks(config, size, done)):
            rows, doubts = _render(config, model, *chunk)
            stream.writelines(f"{row}\n" for row in rows)
            doubtful += doubts
            if has_unused_glossary:
                lines = map(model.foundation.source_language.clean, chunk[0])
                has_unused_glossary = not any(map(glossary.uses, lines))
            stream.flush()
        stream.writelines([f"{page.FOOT}\n"] * (config.format == "html"))
    if has_unused_glossary:
        logger.warning("The input has no term of %s; is its source column first?", config.glossary)
    if doubtful:
        logger.warning(
            "%d translations may not say what the source says; format=html or jsonl marks them",
            doubtful,
        )


def run(config: TranslateOptions) -> None:
    model = config.translator()
    if config.glossary:
        model.use_glossary(config.glossary, config.encoding, config.columns)
    if config.parses:
        model.use_parses(config.parses, config.encoding)
    if config.voices:
        model.use_voices(config.voices, config.encoding)
    if config.wanted_voice:
        model.want_voice(config.wanted_voice)
    if names_many(config.source_path):
        fill_folder(config, model)
    elif config.format in ("po", "xliff"):
        write_bytes(config.output, filled(config.source_path, config.format, config, model)[0])
    else:
        _translate_lines(config, model)
