"""How a decoder-only network is asked for a translation, and shown examples."""

import re
from collections.abc import Sequence
from typing import Any

from ebmt_torch.errors import EbmtError

Examples = Sequence[tuple[str, str]]  # sources and their translations, the nearest first


class PlainPrompt:
    """For a base model, which goes on with a text. An answer ends with its line."""

    default = "{source}: {text}\n{target}:"
    before_answer = " "

    def __init__(
        self, tokenizer: Any, languages: tuple[str, str], prefix: str, template: str | None
    ) -> None:
        """`languages` are their English names."""
        self.tokenizer, self.languages, self.prefix = tokenizer, languages, prefix
        self.template = template or self.default

    def _cut(self, text: str) -> list[int]:
        return list(self.tokenizer(text, add_special_tokens=False)["input_ids"])

    def _question(self, text: str) -> str:
        fields = dict(zip(("source", "target", "text"), (*self.languages, text), strict=True))
        return re.sub("{(source|target|text)}", lambda found: fields[found[1]], self.template)

    def end(self) -> int:
        """The token that ends an answer."""
        return self._cut("a\n")[-1]

    def ids(self, text: str, examples: Examples, room: int) -> list[int]:
        """At most `room` of them. The nearest example stands last; any that does not fit goes."""
        start: list[int] = self.tokenizer(self.prefix)["input_ids"]
        room = max(room - len(start), 1)
        rest = self._cut(self._question(text))[-room:]
        for source, answer in examples:
            # Its lines are cut apart, so that each ends with the token that ends an answer.
            shown = [*self._cut(self._question(source)), *self._cut(f" {answer}")]
            shown += [self.end()] * 2  # an empty line parts two examples
            rest = shown + rest if len(shown) + len(rest) <= room else rest
        return start + rest


class ChatPrompt(PlainPrompt):
    """For an instruction-tuned model. Each example is an earlier turn, in its chat template."""

    default = "Translate from {source} to {target}. Write only the translation.\n\n{text}"
    before_answer = ""

    def _chat(self, turns: Sequence[str]) -> str:
        """The user and the assistant take turns. The prefix is the system's message."""
        messages = [{"role": "system", "content": self.prefix}] * bool(self.prefix)
        messages += [
            {"role": "assistant" if at % 2 else "user", "content": x} for at, x in enumerate(turns)
        ]
        options = {"tokenize": False, "add_generation_prompt": len(turns) % 2 == 1}
        try:
            return str(self.tokenizer.apply_chat_template(messages, **options))
        except Exception as error:  # a template raises what it likes, as at a system message
            raise EbmtError(f"the network's chat template refuses the prompt: {error}") from None

    def end(self) -> int:
        """The end of a turn, which in some families is not the tokeniser's end token."""
        after = self._cut(self._chat(["Question", "Answer"]).rpartition("Answer")[2].lstrip(" "))
        return after[0] if after else int(self.tokenizer.eos_token_id)

    def ids(self, text: str, examples: Examples, room: int) -> list[int]:
        turns = [self._question(text)]
        found = self._cut(self._chat(turns))[-room:]
        for source, answer in examples:
            more = [self._question(source), answer, *turns]
            if len(longer := self._cut(self._chat(more))) <= room:
                turns, found = more, longer
        return found
