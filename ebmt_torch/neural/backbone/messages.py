"""The messages that ask a chat model for a translation, whether we run it or a user's server does.

A template is a text with *fields* in braces. {source} and {target} are the languages, and {text} is
what is to be translated. The other fields are the *parts* of a `Help`, which holds what our
translator and its stored sentence pairs (the translation *memory*) can say about that text.

By default, each example becomes a question that has already been answered:

    user        Translate from English to French. [...] I like tea
    assistant   J'aime le thé
    user        Words and phrases, as they were translated before:
                coffee = café
                Translate from English to French. [...] I like coffee
"""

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
PARTS = ("examples", "hints", "terms", "voice", "clauses", "draft")
_FIELD_NAMES = ("source", "target", "text", *PARTS)
_FIELD = re.compile("{(" + "|".join(_FIELD_NAMES) + ")}")  # such as {text}
_ANY_FIELD = re.compile(r"(?<!{){([a-z_]+)}(?!})")  # such as {txet}, but not {{name}} or {"a": 1}


@dataclass(frozen=True)
class Help:
    """What the memory offers for one input."""

    examples: Sequence[Pair] = ()  # stored pairs with a similar source, the best first
    hints: Sequence[Pair] = ()  # words that the examples lack, as other stored pairs translate them
    terms: Sequence[Pair] = ()  # translations that the user's glossary demands
    voice: str = ""  # the main verb's grammatical voice, such as "passive"
    clauses: Sequence[str] = ()  # each names a relative clause, and the noun that it describes
    draft: str = ""  # a translation that was made without a network


def require_known_fields(template: str) -> None:
    if "{text}" not in template:
        raise EbmtError("the template must have {text} where the source goes")
    for field in _ANY_FIELD.finditer(template):
        if not _FIELD.fullmatch(field[0]):
            known = ", ".join(_FIELD_NAMES)
            raise EbmtError(f"the template has {field[0]}, but the fields are {known}")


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
        r"""Fill the template in, and leave out the paragraphs whose parts are all empty.

        >>> template = Template("Draft: {draft}\n\nInto {target}: {text}", ("English", "French"))
        >>> template.question("Hi")
        'Into French: Hi'
        """
        source, target = self.languages
        examples = []
        for example, translation in reversed(given.examples):
            examples.append(f"{source}: {example}\n{target}: {translation}")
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
            part_texts = [parts[name] for name in names if name in parts]
            has_only_empty_parts = len(part_texts) > 0 and not any(part_texts)
            if has_only_empty_parts and "text" not in names:
                continue
            # In one pass, so that a user's text which holds `{draft}` stays text.
            paragraphs.append(_FIELD.sub(lambda field: fields[field[1]], paragraph))
        return "\n\n".join(paragraphs)

    def messages(self, text: str, given: Help) -> list[Message]:
        """The whole chat for one input. The best example stands last, next to the input."""
        messages = [{"role": "system", "content": self.system}] if self.system else []
        if "{examples}" not in self.text:
            for source, answer in reversed(given.examples):
                messages.append({"role": "user", "content": self.question(source)})
                messages.append({"role": "assistant", "content": answer})
        return [*messages, {"role": "user", "content": self.question(text, given)}]


def _by_usefulness(offered: Help) -> Iterator[Help]:
    """Each single thing that is offered, as a `Help` of its own. The most useful come first."""
    for term in offered.terms:
        yield Help(terms=[term])
    yield Help(draft=offered.draft)
    for example in offered.examples[:1]:
        yield Help(examples=[example])
    yield Help(voice=offered.voice)
    for clause in offered.clauses:
        yield Help(clauses=[clause])
    for hint in offered.hints:
        yield Help(hints=[hint])
    for example in offered.examples[1:]:
        yield Help(examples=[example])


def _with_addition(kept: Help, addition: Help) -> Help:
    """`kept`, and the one thing that `addition` has."""
    if addition.examples:
        return replace(kept, examples=[*kept.examples, *addition.examples])
    if addition.hints:
        return replace(kept, hints=[*kept.hints, *addition.hints])
    if addition.terms:
        return replace(kept, terms=[*kept.terms, *addition.terms])
    if addition.clauses:
        return replace(kept, clauses=[*kept.clauses, *addition.clauses])
    if addition.voice:
        return replace(kept, voice=addition.voice)
    if addition.draft:
        return replace(kept, draft=addition.draft)
    return kept


def as_much_as_fits(offered: Help, fits: Callable[[Help], bool]) -> Help:
    """Adds the offered things, most useful first, and skips any that would not fit whole."""
    if fits(offered):
        return offered
    kept = Help()
    for addition in _by_usefulness(offered):
        more = _with_addition(kept, addition)
        if fits(more):
            kept = more
    return kept
