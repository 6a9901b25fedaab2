"""Chat messages that ask for a translation, for a language model behind any server.

Besides the source, a prompt shows `Help` from a trained `Translator`, which has these *parts*:

- `examples`: stored sentence pairs whose sources are similar. Their *match* is that similarity.
- `hints`: how other stored pairs translate the words that those examples lack.
- `terms`: the translations that the user's glossary demands.
- `draft`: the translation by the *hybrid*, which is the translator without any network.
- `voice` and `clauses`: whether a Japanese verb is passive or potential, and which relative clauses
  a Chinese sentence has.

A `Helper` gathers the help, `as_much_as_fits` drops the least useful until the prompt is short
enough, and a `Template` writes the messages. For a training set, `OwnPairs` keeps a pair out of its
own examples and hints.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.drafts import DraftList
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.errors import require_at_least, require_choice, require_share
from ebmt_torch.io.settings import checked
from ebmt_torch.neural.backbone.conventions import language_name
from ebmt_torch.neural.backbone.messages import (
    DEFAULT_TEMPLATE,
    PARTS,
    Help,
    Message,
    Template,
    as_much_as_fits,
    require_known_fields,
)
from ebmt_torch.neural.backbone.prompts import chat_ids
from ebmt_torch.neural.evidence.examples import OwnPairs
from ebmt_torch.neural.evidence.help import Helper
from ebmt_torch.neural.tools.held_out import held_out_drafts
from ebmt_torch.neural.tools.parts import example_search
from ebmt_torch.progress import track
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.systems.lines import decode_lines
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines, require_pairs

logger = logging.getLogger(__name__)

_LINES_PER_STEP = 4000
_BYTES_PER_TOKEN = 3  # an estimate in UTF-8: one Chinese character, or most of a French token
_TOKENS_PER_MESSAGE = 5  # that a chat template adds


@dataclass
class PromptConfig:
    """What a prompt holds. These are also the keys of `ebmt prompts`."""

    examples: int = 6  # how many examples it shows
    method: str = "coverage"  # how the examples are found
    threshold: float = 0.0  # an example with a lower match is left out
    hints: bool = True  # up to 3 translations of each word and collocation that examples lack
    terms: bool = True  # show the glossary's terms
    draft: bool = True  # the checkpoint's translation, without any network that it has
    voice: bool = True  # name the voice of a Japanese input
    clauses: bool = True  # name the relative clauses of a Chinese input
    max_tokens: int = 1024  # the longest that a prompt may be, without its answer
    system: str = ""  # a system message to put first

    def __post_init__(self) -> None:
        require_at_least(0, examples=self.examples)
        require_at_least(1, max_tokens=self.max_tokens)
        require_choice("method", self.method, METHODS)
        require_share(threshold=self.threshold)


def _token_count(tokenizer: Any, messages: Sequence[Message]) -> int:
    """The length of a chat in tokens. Without a chat template or a tokeniser, it is estimated."""
    if getattr(tokenizer, "chat_template", None):
        return len(chat_ids(tokenizer, messages))
    total = 0
    for message in messages:
        text = message["content"]
        if tokenizer is None:
            total += math.ceil(len(text.encode(errors="replace")) / _BYTES_PER_TOKEN)
        else:
            total += len(tokenizer.encode(text))
    return total + _TOKENS_PER_MESSAGE * len(messages)


class _Drafter:
    """Gives the hybrid's translations as drafts.

    It would only look up a training pair that it has stored. So such a pair gets its draft from a
    system that was built without it.
    """

    def __init__(self, model: Translator, training_sources: Sequence[str]) -> None:
        self._engine = replace(model.engine, final_weights=None)  # so no network is opened
        self._clean = model.foundation.source_language.clean
        sources = [self._clean(source) for source in training_sources]
        answers = model.foundation.memory.find(sources) if sources else []
        self._stored = {source for source, answer in zip(sources, answers, strict=True) if answer}
        self._held_out: Mapping[str, DraftList] = {}
        if self._stored:
            logger.info("The model has these pairs, so it is built again by folds for their drafts")
            self._held_out = held_out_drafts(model, self._stored)

    def __call__(self, lines: Sequence[str]) -> list[str]:
        new = [line for line in lines if self._clean(line) not in self._stored]
        decoded = decode_lines(self._engine, new, 1)
        drafts = {line: result.options[0].text for line, result in zip(new, decoded, strict=True)}
        for line in lines:
            held_out = self._held_out.get(self._clean(line))
            if held_out:
                best_text, _ = held_out[0]
                drafts[line] = best_text
        return [drafts.get(line, "") for line in lines]


def each_prompt(
    model: Translator,
    sources: Sequence[str],
    targets: Sequence[str] | None,
    config: PromptConfig,
    template: str | None,
    tokenizer: Any,
) -> Iterator[list[Message]]:
    """Yield the chats of `prompts` one at a time, so that a large file need not fit in RAM."""
    if not template:
        template = DEFAULT_TEMPLATE
    require_known_fields(template)
    foundation = model.foundation
    find = model.engine.find
    languages = (language_name(model.text.source.tag), language_name(model.text.target.tag))
    write = Template(template, languages, config.system).messages
    # The parts of the help that are switched on, and that the template has a place for.
    parts = [part for part in PARTS if getattr(config, part) and "{" + part + "}" in template]
    search = example_search(model, config.examples, config.method, config.threshold)
    helper = Helper(foundation, search, parts, find(Collocations), find(Voice), find(Clauses))
    drafter = None
    if "draft" in parts:
        drafter = _Drafter(model, training_sources=() if targets is None else sources)

    def fits(text: str, given: Help) -> bool:
        return _token_count(tokenizer, write(text, given)) <= config.max_tokens

    too_long = 0
    for start in track(range(0, len(sources), _LINES_PER_STEP), "Writing prompts"):
        step = slice(start, start + _LINES_PER_STEP)
        lines = sources[step]
        answers = [] if targets is None else targets[step]
        own_pairs = None
        if answers:
            own_pairs = OwnPairs(foundation, list(zip(lines, answers, strict=True)))
        sentences = [foundation.source_language.tokenize(line) for line in lines]
        with model.engine.sized_for_gpu():
            drafts = [""] * len(lines) if drafter is None else drafter(lines)
            helps = helper(sentences, drafts, own_pairs)
        for row, (line, offered) in enumerate(zip(lines, helps, strict=True)):
            kept = as_much_as_fits(offered, partial(fits, line))
            if kept == Help() and not fits(line, kept):
                too_long += 1
            messages = write(line, kept)
            if answers:
                messages.append({"role": "assistant", "content": answers[row]})
            yield messages
    if too_long:
        logger.warning("%d inputs are over max_tokens on their own, and are left whole", too_long)


def prompts(
    model: Translator,
    sources: Sequence[str],
    targets: Sequence[str] | None = None,
    *,
    template: str | None = None,
    tokenizer: Any = None,
    **options: Any,
) -> list[list[Message]]:
    """For each source, chat messages that ask for its translation. No network is loaded.

    With `targets` they end with the answer, and are a training set in which no pair sees itself.
    `options` are the fields of `PromptConfig`. Without a `tokenizer`, three bytes count as a token.

    >>> import ebmt_torch
    >>> pairs = [("I have cats", "Ich habe Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> for message in prompts(model, ["We need tea"], template="{target}: {text}")[0]:
    ...     print(message["role"], "-", message["content"])
    user - German: We need milk
    assistant - Wir brauchen Milch
    user - German: We need tea
    """
    require_lines(sources)
    if targets is not None:
        require_pairs(sources, targets)
    config = checked(PromptConfig, options)
    answers = None if targets is None else list(targets)
    with model.lock.reading():
        return list(each_prompt(model, list(sources), answers, config, template, tokenizer))
