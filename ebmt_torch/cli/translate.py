"""`ebmt translate`: translate text line by line, or fill in a PO or XLIFF file.

Lines are read, translated and written in chunks. So a file may be of any size, a pipe gets its
answers at once, and an interrupted run can go on where it stopped.
"""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple

from ebmt_torch.catalogues.formats.documents import kind_of
from ebmt_torch.checkpoint.folder import MANIFEST
from ebmt_torch.cli import page
from ebmt_torch.cli.console import output_stream, write_bytes
from ebmt_torch.cli.fill import fill_catalogue, fill_folder
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.io.files import stream_lines
from ebmt_torch.io.formats.nbest import format_moses
from ebmt_torch.io.names import compression_of, format_of, output_format
from ebmt_torch.io.paths import names_many
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.io.writing import is_replaceable, resumable_write_text
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.parallel import is_first_process, read_by_first_process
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
    columns: list[str] = field(default_factory=list)  # of the glossary: names, or numbers from 1
    distributed: bool = True  # under torchrun, share the work between the ranks

    @property
    def outputs(self) -> Sequence[str]:
        return [] if names_many(self.source_path) else ["output"]  # `fill_folder` checks its own

    @property
    def fills_in_place(self) -> bool:
        if not self.input or not self.output:
            return False
        source = Path(self.input).expanduser()
        destination = Path(self.output).expanduser()
        is_same_file = source.exists() and destination.exists() and source.samefile(destination)
        return is_same_file and self.format in ("po", "xliff")

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("auto", "text", "jsonl", "html", "po", "xliff"))
        require_at_least(1, nbest=self.nbest)
        if self.format == "auto":
            kind = kind_of(self.source_path)
            if kind == "tmx":
                raise EbmtError(f"{self.input} is a memory; give it to `ebmt train` or `ebmt add`")
            self.format = kind if kind in ("po", "xliff") else self._format_of_output()

    def _format_of_output(self) -> str:
        """The format that the output's name asks for.

        With `input=a.html output=b.html`, the user wants the lines of a.html translated, and no
        page of explanations. The same may hold for an input from a pipe.
        """
        named = format_of(self.output or "")
        if named in (format_of(self.source_path), "tsv", "csv", "markdown", "latex"):
            return "text"
        if named == "html" and self.source_path == STDIN:
            return "text"
        if names_many(self.source_path):
            return "text"  # the output is a folder
        return output_format(self.output, ("text", "jsonl", "html"), "text")


class _Chunk(NamedTuple):
    """Lines of the input that are translated together."""

    lines: list[str]
    start: int  # the number of the first one, from 0


def _render(config: TranslateOptions, model: Translator, chunk: _Chunk) -> tuple[list[str], int]:
    """Translate a chunk. It gives the rows of the output, and how many lines are in doubt."""
    rows: list[str] = []
    if config.format == "text":
        lists = model.nbest(chunk.lines, config.nbest)
        for number, translations in enumerate(lists, chunk.start):
            if config.nbest > 1:
                rows += format_moses(number, translations)
            else:
                rows.append(translations[0].text)
        return rows, sum(1 for translations in lists if translations[0].doubts)
    records = model.explain(chunk.lines, config.nbest)
    if config.format == "jsonl":
        rows = [json.dumps(record, ensure_ascii=False) for record in records]
    else:
        weights = (model.final_pass or model.weights).as_dict()
        for record in records:
            rows += page.section(record, weights)
    return rows, sum(1 for record in records if record["doubts"])


def _regrouped(groups: Iterable[list[str]], size: int) -> Iterator[list[str]]:
    """The same lines, in groups of this size.

    >>> list(_regrouped([["a"], ["b", "c"]], 2))
    [['a', 'b'], ['c']]
    """
    lines = chain.from_iterable(groups)
    while group := list(islice(lines, size)):
        yield group


def _chunks(config: TranslateOptions, size: int, done: int) -> Iterator[_Chunk]:
    """The lines after the first `done`, as they arrive, in chunks of at most `size`."""
    groups = stream_lines(config.source_path, config.encoding)
    if Path(config.source_path).expanduser().is_file():  # nobody waits for the first answers
        groups = _regrouped(groups, size)
    passed = 0  # the lines of the earlier groups
    for lines in groups:
        skipped = max(done - passed, 0)
        for start in range(skipped, len(lines), size):
            yield _Chunk(lines[start : start + size], passed + start)
        passed += len(lines)


def _input_paths(config: TranslateOptions) -> list[Path]:
    """The files that the translations depend on."""
    manifest = f"{config.checkpoint}/{MANIFEST}"
    names = [config.source_path, manifest, config.parses, config.voices, config.glossary]
    return [Path(name).expanduser() for name in names if name]


def _can_resume(config: TranslateOptions) -> bool:
    """Whether each input line gives one line of a plain file, and all inputs can be read again."""
    output = str(config.output)
    if config.output in (None, STDIN) or not is_replaceable(output):
        return False
    if compression_of(output) is not None:
        return False
    is_line_for_line = config.format == "jsonl" or (config.format == "text" and config.nbest == 1)
    return (
        is_line_for_line and is_first_process() and all(x.is_file() for x in _input_paths(config))
    )


def _destination(config: TranslateOptions, files: ExitStack) -> tuple[IO[str], int]:
    """Open the output. It also gives how many lines an interrupted run left for this command."""
    if not _can_resume(config):
        return files.enter_context(output_stream(config.output)), 0
    # Lines are taken over only from a run with the same options and unchanged inputs.
    statuses = [path.stat() for path in _input_paths(config)]
    versions = [(status.st_size, status.st_mtime_ns) for status in statuses]
    job = repr([config, *versions])
    stream, done = files.enter_context(resumable_write_text(str(config.output), job))
    if done:
        logger.info("Resuming after line %d", done)
    return stream, done


def _chunk_size(config: TranslateOptions, model: Translator) -> int:
    with model.engine.sized_for_gpu():
        size = _CHUNK * gpu_batch_factor(model.device)
    return max(size // min(config.nbest, 20), 1)


def _uses_glossary(model: Translator, lines: list[str]) -> bool:
    foundation = model.foundation
    return any(foundation.glossary.uses(foundation.source_language.clean(line)) for line in lines)


def _translate_lines(config: TranslateOptions, model: Translator) -> None:
    size = _chunk_size(config, model)
    doubtful = 0
    has_unused_glossary = bool(config.glossary)
    with ExitStack() as files:
        stream, done = _destination(config, files)
        if config.format == "html":
            stream.write(f"{page.HEAD}\n")
        for chunk in read_by_first_process(_chunks(config, size, done)):
            rows, doubtful_in_chunk = _render(config, model, chunk)
            stream.writelines(f"{row}\n" for row in rows)
            doubtful += doubtful_in_chunk
            if has_unused_glossary and _uses_glossary(model, chunk.lines):
                has_unused_glossary = False
            stream.flush()
        if config.format == "html":
            stream.write(f"{page.FOOT}\n")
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
        filled = fill_catalogue(config.source_path, config.format, config, model)
        write_bytes(config.output, filled.data)
    else:
        _translate_lines(config, model)
