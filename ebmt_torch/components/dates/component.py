"""The component `dates`: an option for each date that names its month.

The Unicode locale data (CLDR) says how each language writes a date. For each month, a sample date
is written in both languages: "March 29, 2028" and "29 mars 2028". The source's becomes a regular
expression, with groups in place of 29 and 2028. Where that matches, the target's is offered, with
copies of the input's day and year in place of those two numbers.

An *option* is a translation that the search is offered for a span of the input. Here, the span "May
3, 1999" gets the option "3 mai 1999", with a feature whose high weight makes the search take it.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from typing import Any, NamedTuple

from babel.dates import format_date

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.component import Component
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.registry import register
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.language_codes import locale_of
from ebmt_torch.text.literals import NUMBER
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import SPECIALS

_DAY = "29"  # of the sample dates
_YEAR = "2028"
_MONTHS = range(1, 13)
_FIRST_DAY = {"fr": "1er"}  # by language: how the first of a month is written, if not as 1
_BETWEEN = "\0"  # joins the tokens of a sentence, since tokens may hold spaces
# What takes the place of the two numbers in a regular expression: 3, 03 or 31; and 1999.
_GROUPS = {_DAY: "(?P<day>[0-2]?[0-9]|3[01])", _YEAR: "(?P<year>[0-9]{4})"}


class _Form(NamedTuple):
    """One way to write dates, as two CLDR patterns."""

    with_year: str  # such as "MMMM d, y"
    without_year: str


_OTHER_FORMS = {"en": [_Form("d MMMM y", "d MMMM"), _Form("MMMM d y", "MMMM d")]}


class _Reader(NamedTuple):
    """Finds the dates of one month that are written in one way."""

    pattern: re.Pattern[str]
    translation: str  # of the sample date


class _Date(NamedTuple):
    """A date in a sentence."""

    start: int
    end: int
    output: list[int]  # the tokens of its translation


def _forms(tag: str) -> list[_Form]:
    """Give the ways in which a language writes dates, the usual first; none if it is unknown."""
    locale = locale_of(tag)
    if locale is None or "MMMMd" not in locale.datetime_skeletons:
        return []
    usual = _Form(locale.date_formats["long"].pattern, locale.datetime_skeletons["MMMMd"].pattern)
    return [usual, *_OTHER_FORMS.get(locale.language, [])]


def _sample(month: int, pattern: str, tag: str) -> str:
    """Write the sample date of a month.

    >>> _sample(3, "d MMMM y", "fr")
    '29 mars 2028'
    """
    return format_date(date(int(_YEAR), month, int(_DAY)), pattern, locale_of(tag))


def _expression(tokens: Iterable[str]) -> re.Pattern[str]:
    """From the tokens of "March 29", make an expression that matches those of "March 3" too."""
    parts = [_GROUPS.get(token, re.escape(token)) for token in tokens]
    token_start = f"(?<![^{_BETWEEN}])"  # no character but the separator stands before
    token_end = f"(?![^{_BETWEEN}])"
    return re.compile(token_start + _BETWEEN.join(parts) + token_end)


def _token_at(match: re.Match[str], offset: int) -> int:
    """Give the position of the token that this offset into the matched sentence lies in."""
    return match.string.count(_BETWEEN, 0, offset)


def _output(match: re.Match[str], translation: str, foundation: Foundation) -> list[int]:
    """Give the tokens of a sample's translation, with copies of the day and year of the match."""
    language = foundation.target_language
    if int(match["day"]) == 1 and language.config.code in _FIRST_DAY:
        translation = translation.replace(_DAY, _FIRST_DAY[language.config.code])
    source_position = {_DAY: _token_at(match, match.start("day"))}
    if "year" in match.re.groupindex:
        source_position[_YEAR] = _token_at(match, match.start("year"))

    words = foundation.phrase(translation).words
    output = []
    for word, word_id in zip(words, language.vocabulary.encode(words), strict=True):
        if word in source_position:
            # This token tells the decoder to copy a source token. Its high bits are the position,
            # counted from 1, and its low bits the id of <number>, which the language model sees.
            output.append((source_position[word] + 1) << 32 | SPECIALS.index(NUMBER))
        else:
            output.append(word_id)
    return output


@register("dates")
class Dates(Component):
    """Offers each date in the target language's own order, as in "3 March" for "March 3"."""

    thread_safe = inference_safe = True
    # `dates` counts the dates that are written by CLDR's pattern.
    weights: Mapping[str, float] = {"dates": 20.0}  # nothing else gets their order right

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        self._target_form: _Form | None = None  # None if it can offer no dates
        is_raw = "pretokenized" not in (text.source.tokenizer, text.target.tokenizer)
        if is_raw and _forms(text.source.tag):
            self._target_form = next(iter(_forms(text.target.tag)), None)
        self._readers: list[_Reader] = []  # made when an input first has a number

    def vocabulary(self) -> Iterable[str]:
        """Give the translations without their numbers, so that the months' names get ids."""
        if self._target_form is None:
            return
        target = self.text.target
        for month in _MONTHS:
            for pattern in self._target_form:
                text = _sample(month, pattern, target.tag).replace(_YEAR, " ")
                yield text.replace(_DAY, _FIRST_DAY.get(target.code, " "))

    def _make_readers(self, language: Language, target_form: _Form) -> list[_Reader]:
        """Make a reader for each form and each month. Those with a year come first."""
        source = self.text.source.tag
        target = self.text.target.tag
        forms = _forms(source)
        patterns = [(form.with_year, target_form.with_year) for form in forms]
        patterns += [(form.without_year, target_form.without_year) for form in forms]
        readers = []
        for source_pattern, target_pattern in patterns:
            for month in _MONTHS:
                tokens = language.tokenize(_sample(month, source_pattern, source)).surfaces
                readers.append(_Reader(_expression(tokens), _sample(month, target_pattern, target)))
        return readers

    def _find_dates(self, sentence: Sentence, foundation: Foundation) -> Iterator[_Date]:
        """Find the dates of a sentence. Of two that overlap, the earlier reader's is kept."""
        text = _BETWEEN.join(sentence.surfaces)
        taken: set[int] = set()
        for reader in self._readers:
            for match in reader.pattern.finditer(text):
                first = _token_at(match, match.start())
                last = _token_at(match, match.end())
                if first in taken or last in taken:
                    continue
                taken.update(range(first, last + 1))
                yield _Date(first, last + 1, _output(match, reader.translation, foundation))

    def options(self, batch: Batch, options: Options) -> Options:
        if self._target_form is None:
            return options
        foundation = batch.foundation
        rows = []
        outputs = []
        for number, sentence in enumerate(batch.sentences):
            if NUMBER not in sentence.words:
                continue
            if not self._readers:
                self._readers = self._make_readers(foundation.source_language, self._target_form)
            for start, end, output in self._find_dates(sentence, foundation):
                rows.append([number, start, end])
                outputs.append(output)
        if not rows:
            return options
        places = batch.ids.values.new_tensor(rows)
        labels = Labels.of(Ragged.from_lists(outputs, batch.device), dates=1)
        return options + Options.of_spans(places[:, 0], places[:, 1:], labels)
