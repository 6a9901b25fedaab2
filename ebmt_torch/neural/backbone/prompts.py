"""How a decoder-only network is asked for a translation, in its own subwords.

A `Template` turns a source and its `Help` into a list of messages. The help is what a prompt shows
besides the source, such as stored translations of similar sentences (*examples*) and a glossary's
terms. With one example, a `PlainPrompt` reads:

    English: I like tea
    French: J'aime le thé

    English: I like coffee
    French:

A `ChatPrompt` makes each example an earlier turn of a chat. If a prompt is too long,
`as_much_as_fits` leaves out the least useful help.
"""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.backbone.messages import (
    DEFAULT_TEMPLATE,
    Help,
    Message,
    Template,
    as_much_as_fits,
)

# Some chat templates put today's date in, and a translation must not change with the day.
_FIXED_DAY = date(2024, 7, 26)
_TODAY = re.compile(r"""strftime_now\((["'])(.*?)\1\)""")  # such as strftime_now("%d %b %Y")


def _fixed_day(call: re.Match[str]) -> str:
    """The string that a template's call for today's date would give on our fixed day."""
    return repr(_FIXED_DAY.strftime(call[2]))


def chat_ids(tokenizer: Any, messages: Sequence[Message]) -> list[int]:
    """The ids of a chat in the network's template. If the user spoke last, an answer is begun."""
    return _ids(tokenizer, _chat_text(tokenizer, messages))


def _ids(tokenizer: Any, text: str) -> list[int]:
    return list(tokenizer(text, add_special_tokens=False)["input_ids"])


def _chat_text(tokenizer: Any, messages: Sequence[Message]) -> str:
    try:
        text = tokenizer.apply_chat_template(
            list(messages),
            tokenize=False,
            add_generation_prompt=messages[-1]["role"] == "user",
            enable_thinking=False,  # or a reasoning model's answer starts with its thoughts
            date_string=_FIXED_DAY.strftime("%d %b %Y"),
            chat_template=_TODAY.sub(_fixed_day, tokenizer.get_chat_template()),
        )
    except Exception as error:  # a template raises what it likes, as at a system message
        raise EbmtError(f"the network's chat template refuses the prompt: {error}") from None
    return str(text)


class PlainPrompt:
    """For a base model, which goes on with a text. An answer ends with its line."""

    default = "{source}: {text}\n{target}:"
    before_answer = " "

    def __init__(
        self, tokenizer: Any, languages: tuple[str, str], prefix: str, template: str | None
    ) -> None:
        """`languages` has the English names of the source and the target language."""
        self.tokenizer = tokenizer
        self.template = Template(template or self.default, languages, prefix)

    def end(self) -> int:
        """The token that ends an answer."""
        return _ids(self.tokenizer, "a\n")[-1]

    def ids(self, text: str, offered: Help, room: int) -> list[int]:
        """The prompt for a text, with as much of the help as fits into `room` subwords."""
        kept = as_much_as_fits(offered, lambda given: len(self._whole(text, given)) <= room)
        ids = self._whole(text, kept)
        if len(ids) > room:
            raise EbmtError(
                f"the prompt has {len(ids)} subwords even without examples, but the network has "
                f"room for {room}; shorten network_prompt or network_prefix"
            )
        return ids

    def _whole(self, text: str, given: Help) -> list[int]:
        """The prompt with all of this help, however long that is."""
        ids: list[int] = self.tokenizer(self.template.system)["input_ids"]
        for message in self.template.messages(text, given):
            # Each message is tokenised alone, so that an answer's newline stays the `end` token.
            if message["role"] == "user":
                ids += _ids(self.tokenizer, message["content"])
            elif message["role"] == "assistant":
                ids += _ids(self.tokenizer, self.before_answer + message["content"])
                ids += [self.end()] * 2  # an empty line separates two examples
        return ids


class ChatPrompt(PlainPrompt):
    """For an instruction-tuned model, in its chat template. The prefix is the system's message."""

    default = DEFAULT_TEMPLATE
    before_answer = ""

    def end(self) -> int:
        """The end of a turn, which in some families is not the tokeniser's end token."""
        chat = [{"role": "user", "content": "Question"}, {"role": "assistant", "content": "Answer"}]
        _, _, after_answer = _chat_text(self.tokenizer, chat).rpartition("Answer")
        after_answer = after_answer.lstrip(" ")
        if not after_answer:
            return int(self.tokenizer.eos_token_id)
        return _ids(self.tokenizer, after_answer)[0]

    def _whole(self, text: str, given: Help) -> list[int]:
        return chat_ids(self.tokenizer, self.template.messages(text, given))
