"""Translating the entries of a catalogue, so that a program can use each one that is written."""

from collections.abc import Iterable, Iterator, Sequence

import regex

from ebmt_torch.catalogues.messages.branches import choices
from ebmt_torch.catalogues.messages.entries import Entries, Entry, Outcome
from ebmt_torch.catalogues.messages.frames import StandIns
from ebmt_torch.catalogues.messages.wrapping import passages
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.language import Language

_ATTEMPTS = 8  # alternatives to a translation that fails the check


class _Message:
    """One form of an entry, as lines to translate."""

    def __init__(self, entry: Entry, form: int, language: Language) -> None:
        self.entry = entry
        self.form = form
        self._stand_in = StandIns(entry.source_of(form))
        text = entry.source_of(form)
        self._doubles_quotes = "java-format" in entry.flags

        def masked(found: regex.Match[str]) -> str:
            """Where the flag knows more than the tokeniser, as of `%-5 d` or `%12`."""
            return found[0] if found.span() in whole else self._stand_in(found[0])

        if not choices(text):
            whole = {match.span() for match in language.literals.finditer(text)}
            inner = [x.span() for x in entry.format.pattern.finditer(text)]
            whole |= {x for x in inner if any(a <= x[0] and x[1] <= b for a, b in whole)}
            text = entry.format.pattern.sub(masked, text)
        self.passages = passages(text.replace("''", "'") if self._doubles_quotes else text)

    def written(self, translations: Iterable[str]) -> str:
        pairs = zip(self.passages, translations, strict=True)
        text = "".join(part.wrapped(text or part.text) for part, text in pairs)
        text = text.replace("'", "''") if self._doubles_quotes else text
        return self.entry.format.in_order(
            self._stand_in.restored(text), self.entry.source_of(self.form)
        )


def _distinct(groups: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(doubt for doubts in groups for doubt in doubts))


def _attempts(model: Translator, messages: Sequence[_Message], n: int) -> Iterator[Outcome]:
    """For each, the first of n translations that passes the check, or else the best's fault."""
    lines = list(dict.fromkeys(part.text for each in messages for part in each.passages))
    found = dict(zip(lines, model.nbest(lines, n), strict=True))
    for each in messages:
        entry = each.entry
        lists = [found[part.text] for part in each.passages]
        texts = [each.written(x[: rank + 1][-1].text for x in lists) for rank in range(n)]
        if entry.plural:
            texts = [model.foundation.writer.entries.inflected(x, entry, each.form) for x in texts]
        faults = [entry.fault(each.form, text) for text in texts]
        if None in faults:
            rank = faults.index(None)
            yield Outcome([texts[rank]], doubts=_distinct(x[: rank + 1][-1].doubts for x in lists))
        else:
            yield Outcome([], faults[0])


def translate_entries(model: Translator, entries: Sequence[Entry]) -> list[Outcome]:
    stored = model.foundation.writer.entries if model.config.exact_match else Entries()
    known = [stored.find(entry) or [""] * len(entry.targets) for entry in entries]
    obeys = model.engine.may_reuse
    results: dict[tuple[int, int], Outcome] = {}
    waiting: dict[tuple[int, int], _Message] = {}
    for row, (entry, texts) in enumerate(zip(entries, known, strict=True)):
        for form, text in enumerate(texts):
            if text and not entry.fault(form, text) and obeys(entry.source_of(form), text):
                results[row, form] = Outcome([text])
            else:
                waiting[row, form] = _Message(entry, form, model.foundation.source_language)
    for n in (1, _ATTEMPTS):
        results.update(zip(waiting, _attempts(model, list(waiting.values()), n), strict=True))
        waiting = {key: message for key, message in waiting.items() if results[key].fault}
    outcomes = []
    for row, entry in enumerate(entries):
        forms = [results[row, form] for form in range(len(entry.targets))]
        failed = next((each for each in forms if each.fault), None)
        doubts = _distinct(each.doubts for each in forms)
        outcomes.append(failed or Outcome([each.texts[0] for each in forms], doubts=doubts))
    return outcomes
