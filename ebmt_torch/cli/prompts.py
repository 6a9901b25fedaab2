"""`ebmt prompts`: write chat messages with examples, hints and a draft, for a language model."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ebmt_torch.catalogues.formats.documents import kind_of
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import PairOptions
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.corpus_files import read_pairs
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.names import TABLES, format_of
from ebmt_torch.models.pretrained.hub import open_tokenizer
from ebmt_torch.neural.tools.prompts import PromptConfig, each_prompt
from ebmt_torch.systems.translator import Translator


@dataclass
class PromptOptions(PromptConfig, PairOptions):
    """The keys of `ebmt prompts`. `input` has a source on each line, or is a corpus."""

    pairs: bool | None = None  # whether it is a corpus; by default its name says so
    answers: bool = True  # for a corpus: end each chat with its target, as a training set does
    glossary: str | None = None  # a table or TBX file of terms
    template: str | None = None  # a file with the text of the question
    tokenizer: str | None = None  # a folder or a name on the hub, to count the tokens with


def _read(config: PromptOptions, model: Translator) -> tuple[list[str], list[str] | None]:
    """The sources, and their targets if the chats are to end with answers."""
    name = config.source_path
    is_corpus = config.pairs
    if is_corpus is None:
        is_corpus = format_of(name) in TABLES or kind_of(name) is not None
    if not is_corpus:
        lines = read_lines(name, config.encoding)
        texts = [line.strip() for line in lines if line.strip()]
        if config.pairs is None and texts and all("\t" in text for text in texts):
            raise EbmtError(
                "each line has a tab; give pairs=true for a corpus, or else pairs=false"
            )
        return lines, None
    rows, _ = read_pairs(name, config.encoding, config.layout(model))
    if not config.answers:
        return [cells[0] for _, cells in rows], None
    complete = [cells for _, cells in rows if cells[0].strip() and cells[1].strip()]
    sources = [cells[0] for cells in complete]
    targets = [cells[1] for cells in complete]
    return sources, targets


def _records(config: PromptOptions, model: Translator) -> Iterator[dict[str, Any]]:
    """The JSON object of each line of the output."""
    template = None
    if config.template:
        template = "\n".join(read_lines(config.template, config.encoding))
    tokenizer = open_tokenizer(config.tokenizer) if config.tokenizer else None
    sources, targets = _read(config, model)
    chats = each_prompt(model, sources, targets, config, template, tokenizer)
    for number, messages in enumerate(chats):
        yield {"id": number, "source": sources[number], "messages": messages}


def run(config: PromptOptions) -> None:
    model = config.translator()
    if config.glossary:
        model.use_glossary(config.glossary, config.encoding)
    records = _records(config, model)
    write_lines(config.output, (json.dumps(record, ensure_ascii=False) for record in records))
