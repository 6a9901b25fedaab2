"""Translating the entries of a catalogue, so that a program can use each one that is written.

Each plural form of an entry takes a stored translation if there is a usable one. Otherwise the
model translates it, and the result is checked for faults such as a lost placeholder. If the best
translation fails, the next few are tried. If all fail, the entry stays empty.
"""

from collections.abc import Iterable, Sequence

import regex

from ebmt_torch.catalogues.messages.branches import choices
from ebmt_torch.catalogues.messages.entries import Entries, Entry, Outcome
from ebmt_torch.catalogues.messages.frames import StandIns
from ebmt_torch.catalogues.messages.wrapping import passages
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.language import Language

_ATTEMPTS = 8  # alternatives to a translation that fails the check


class _Message:
    """One form of an entry, cut into passages, which are the lines that the model translates."""

    def __init__(self, entry: Entry, form: int, language: Language) -> None:
        self.entry = entry
        self.form = form
        self._source = entry.source_of(form)
        self._stand_ins = StandIns(self._source)
        self._doubles_quotes = "java-format" in entry.flags  # Java writes ' as ''
        text = self._source
        if not choices(text):
            text = self._with_odd_placeholders_hidden(text, language)
        if self._doubles_quotes:
            text = text.replace("''", "'")
        self.passages = passages(text)

    def _with_odd_placeholders_hidden(self, text: str, language: Language) -> str:
        """Hide the placeholders that the tokeniser would not keep whole, such as Qt's `%12`."""
        literals = [literal.span() for literal in language.literals.finditer(text)]

        def hide_if_odd(placeholder: regex.Match[str]) -> str:
            for start, end in literals:
                if start <= placeholder.start() and placeholder.end() <= end:
                    return placeholder[0]
            return self._stand_ins.hide(placeholder[0])

        return self.entry.format.pattern.sub(hide_if_odd, text)

    def written(self, translations: Sequence[Translation]) -> str:
        """Put the message together from a translation of each passage."""
        text = ""
        for passage, translation in zip(self.passages, translations, strict=True):
            text += passage.wrapped(translation.text or passage.text)
        if self._doubles_quotes:
            text = text.replace("'", "''")
        text = self._stand_ins.restored(text)
        return self.entry.format.in_order(text, self._source)


def _distinct_doubts(parts: Iterable[Translation | Outcome]) -> list[str]:
    doubts = [doubt for part in parts for doubt in part.doubts]
    return list(dict.fromkeys(doubts))


def _first_usable(
    model: Translator, message: _Message, nbest_lists: Sequence[Sequence[Translation]], n: int
) -> Outcome:
    """Give the best of n translations that has no fault, or else the fault of the very best.

    `nbest_lists` has a list for each passage. One that is too short repeats its last translation.
    """
    entry = message.entry
    faults = []
    for rank in range(n):
        chosen = [nbest[min(rank, len(nbest) - 1)] for nbest in nbest_lists]
        text = message.written(chosen)
        if entry.plural:
            text = model.foundation.writer.entries.inflected(text, entry, message.form)
        fault = entry.fault(message.form, text)
        if fault is None:
            return Outcome([text], doubts=_distinct_doubts(chosen))
        faults.append(fault)
    return Outcome([], faults[0])


def _translate_messages(model: Translator, messages: Sequence[_Message], n: int) -> list[Outcome]:
    """Translate the passages of all the messages in one batch, with n translations of each."""
    lines = [passage.text for message in messages for passage in message.passages]
    distinct_lines = list(dict.fromkeys(lines))
    nbest_of = dict(zip(distinct_lines, model.nbest(distinct_lines, n), strict=True))
    outcomes = []
    for message in messages:
        nbest_lists = [nbest_of[passage.text] for passage in message.passages]
        outcomes.append(_first_usable(model, message, nbest_lists, n))
    return outcomes


def _may_reuse(model: Translator, entry: Entry, form: int, text: str) -> bool:
    """Say whether a stored translation suits both the program and the model's components."""
    if not text or entry.fault(form, text):
        return False
    return model.engine.may_reuse(entry.source_of(form), text)


def _outcome_of_entry(forms: Sequence[Outcome]) -> Outcome:
    """Join the outcomes of an entry's forms. If one of them fails, so does the entry."""
    for outcome in forms:
        if outcome.fault:
            return outcome
    return Outcome([outcome.texts[0] for outcome in forms], doubts=_distinct_doubts(forms))


def translate_entries(model: Translator, entries: Sequence[Entry]) -> list[Outcome]:
    """Give each entry a translation of all its forms, or the reason why it has none."""
    stored = model.foundation.writer.entries if model.config.exact_match else Entries()
    # The key of these two is the index of an entry, and one of its forms.
    outcomes: dict[tuple[int, int], Outcome] = {}
    waiting: dict[tuple[int, int], _Message] = {}
    for index, entry in enumerate(entries):
        stored_texts = stored.find(entry)
        for form in range(len(entry.targets)):
            if stored_texts and _may_reuse(model, entry, form, stored_texts[form]):
                outcomes[index, form] = Outcome([stored_texts[form]])
            else:
                waiting[index, form] = _Message(entry, form, model.foundation.source_language)

    for n in (1, _ATTEMPTS):  # most messages need only their best translation
        attempts = _translate_messages(model, list(waiting.values()), n)
        outcomes.update(zip(waiting, attempts, strict=True))
        waiting = {key: message for key, message in waiting.items() if outcomes[key].fault}

    entry_outcomes = []
    for index, entry in enumerate(entries):
        forms = [outcomes[index, form] for form in range(len(entry.targets))]
        entry_outcomes.append(_outcome_of_entry(forms))
    return entry_outcomes
