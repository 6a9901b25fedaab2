"""The messages that ask a chat model for a translation. Ours and a user's server get the same."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from ebmt_torch.errors import EbmtError

Message = dict[str, str]  # with `role` and `content`
Pair = tuple[str, str]  # a source, and its translation

# A paragraph is left out if it has parts, and they are all empty.
DEFAULT_TEMPLATE = """\
Words and phrases, as they were translated before:
{hints}

Terms that must be translated like this:
{terms}

The main verb is {voice}.

Relative clauses:
{clauses}

A rough draft, which may be wrong:
{draft}

Translate from {source} to {target}. Write only the translation.

{text}"""
PARTS = "examples", "hints", "terms", "voice", "clauses", "draft"
_FIELD = re.compile(rf"{{({'|'.join(['source', 'target', 'text', *PARTS])})}}")  # such as {text}
_ANY_FIELD = re.compile(r"(?<!{){([a-z_]+)}(?!})")  # such as {txet}, but not {{name}} or {"a": 1}


@dataclass(frozen=True)
class Help:
    """What the memory offers for one input."""

    examples: Sequence[Pair] = ()  # the best first
    hints: Sequence[Pair] = ()
    terms: Sequence[Pair] = ()
    voice: str = ""
    clauses: Sequence[str] = ()
    draft: str = ""


def require_known_fields(template: str) -> None:
    if "{text}" not in template:
        raise EbmtError("the template must have {text} where the source goes")
    for found in _ANY_FIELD.finditer(template):
        if not _FIELD.fullmatch(found[0]):
            known = ", ".join(["source", "target", "text", *PARTS])
            raise EbmtError(f"the template has {found[0]}, but the fields are {known}")


def _listed(pairs: Sequence[Pair]) -> str:
    return "\n".join(f"{source} = {target}" for source, target in pairs)


@dataclass(frozen=True)
class Template:
    """Turns an input and its help into messages.

    Each example is an earlier turn of the chat, unless the text has a place for `{examples}`.
    """

    text: str
    languages: Pair  # their English names
    system: str = ""

    def question(self, text: str, given: Help = Help()) -> str:
        source, target = self.languages
        examples = (f"{source}: {x}\n{target}: {y}" for x, y in reversed(given.examples))
        parts = {
            "examples": "\n\n".join(examples),
            "hints": _listed(given.hints),
            "terms": _listed(given.terms),
            "voice": given.voice,
            "clauses": "\n".join(given.clauses),
            "draft": given.draft,
        }
        fields = parts | {"source": source, "target": target, "text": text}
        paragraphs = []
        for paragraph in self.text.split("\n\n"):
            names = set(_FIELD.findall(paragraph))
            is_needless = names & set(parts) and not any(parts.get(name) for name in names)
            if "text" in names or not is_needless:
                # In one pass, so that a user's text which holds `{draft}` stays text.
                paragraphs.append(_FIELD.sub(lambda found: fields[found[1]], paragraph))
        return "\n\n".join(paragraphs)

    def messages(self, text: str, given: Help) -> list[Message]:
        """The best example stands last, next to the input."""
        messages = [{"role": "system", "content": self.system}] if self.system else []
        if "{examples}" not in self.text:
            for source, answer in reversed(given.examples):
                messages.append({"role": "user", "content": self.question(source)})
                messages.append({"role": "assistant", "content": answer})
        return [*messages, {"role": "user", "content": self.question(text, given)}]


def _additions(offered: Help) -> Iterator[Callable[[Help], Help]]:
    """Each adds one more thing to a prompt. The most useful come first."""

    def one_more(part: str, item: object) -> Callable[[Help], Help]:
        return lambda kept: replace(kept, **{part: [*getattr(kept, part), item]})  # type: ignore[arg-type]

    yield from (one_more("terms", term) for term in offered.terms)
    yield lambda kept: replace(kept, draft=offered.draft)
    yield from (one_more("examples", example) for example in offered.examples[:1])
    yield lambda kept: replace(kept, voice=offered.voice)
    yield from (one_more("clauses", clause) for clause in offered.clauses)
    yield from (one_more("hints", hint) for hint in offered.hints)
    yield from (one_more("examples", example) for example in offered.examples[1:])


def as_much_as_fits(offered: Help, fits: Callable[[Help], bool]) -> Help:
    """Whole things are left out. Nothing is ever cut short."""
    if fits(offered):
        return offered
    kept = Help()
    for add in _additions(offered):
        if fits(more := add(kept)):
            kept = more
    return kept
