"""An option for each date that names its month, as CLDR would write it in the target language."""

import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from itertools import product
from typing import Any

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

_DAY = "29"
_YEAR = "2028"
_MONTHS = range(1, 13)
_FIRST_DAY = {"fr": "1er"}
_OTHER_FORMS = {"en": [("d MMMM y", "d MMMM"), ("MMMM d y", "MMMM d")]}
_BETWEEN = "\0"  # tokens may hold spaces


def _forms(code: str) -> list[tuple[str, str]]:
    """Patterns with a year and without one, the usual first."""
    if (locale := locale_of(code)) is None or "MMMMd" not in locale.datetime_skeletons:
        return []
    usual = locale.date_formats["long"].pattern, locale.datetime_skeletons["MMMMd"].pattern
    return [usual, *_OTHER_FORMS.get(locale.language, [])]


def _written(month: int, pattern: str, code: str) -> str:
    return format_date(date(int(_YEAR), month, int(_DAY)), pattern, locale_of(code))


@register("dates")
class Dates(Component):
    """Offers each date in the target language's own order, as in "3 March" for "March 3"."""

    thread_safe = inference_safe = True
    weights: Mapping[str, float] = {"dates": 20.0}  # nothing else gets their order right

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        is_raw = "pretokenized" not in (text.source.tokenizer, text.target.tokenizer)
        self._targets = _forms(text.target.tag)[:1] if is_raw and _forms(text.source.tag) else []
        self._patterns: list[tuple[re.Pattern[str], str]] = []

    def vocabulary(self) -> Iterable[str]:
        target = self.text.target
        for forms, month in product(self._targets, _MONTHS):
            for pattern in forms:
                text = _written(month, pattern, target.tag).replace(_YEAR, " ")
                yield text.replace(_DAY, _FIRST_DAY.get(target.code, " "))

    def _readers(self, language: Language) -> list[tuple[re.Pattern[str], str]]:
        """Each way to write a date, and its translation. Those with a year come first."""
        slots = {_DAY: "(?P<day>[0-2]?[0-9]|3[01])", _YEAR: "(?P<year>[0-9]{4})"}
        source = self.text.source.tag
        target = self.text.target.tag
        readers = []
        for kind, forms, month in product((0, 1), _forms(source), _MONTHS):
            tokens = language.tokenize(_written(month, forms[kind], source)).surfaces
            pattern = _BETWEEN.join(slots.get(token) or re.escape(token) for token in tokens)
            own = re.compile(f"(?<![^{_BETWEEN}]){pattern}(?![^{_BETWEEN}])")
            readers.append((own, _written(month, self._targets[0][kind], target)))
        return readers

    def _found(
        self, sentence: Sentence, foundation: Foundation
    ) -> Iterator[tuple[int, int, list[int]]]:
        """The start, end and output tokens of each date."""
        text = _BETWEEN.join(sentence.surfaces)
        language = foundation.target_language
        taken: set[int] = set()
        for pattern, written in self._patterns:
            for match in pattern.finditer(text):
                start, end = (text.count(_BETWEEN, 0, at) for at in match.span())
                if start in taken or end in taken:
                    continue
                taken.update(range(start, end + 1))
                places = {
                    slot: text.count(_BETWEEN, 0, match.start(name))
                    for slot, name in ((_DAY, "day"), (_YEAR, "year"))
                    if name in pattern.groupindex
                }
                first = _FIRST_DAY.get(language.config.code) if int(match["day"]) == 1 else None
                words = foundation.phrase(written.replace(_DAY, first or _DAY)).words
                ids = language.vocabulary.encode(words)
                number = SPECIALS.index(NUMBER)
                pairs = zip(words, ids, strict=True)
                yield (
                    start,
                    end + 1,
                    [(places[w] + 1) << 32 | number if w in places else x for w, x in pairs],
                )

    def options(self, batch: Batch, options: Options) -> Options:
        rows = [
            n for n, each in enumerate(batch.sentences) if self._targets and NUMBER in each.words
        ]
        if rows and not self._patterns:
            self._patterns = self._readers(batch.foundation.source_language)
        found = [(n, *x) for n in rows for x in self._found(batch.sentences[n], batch.foundation)]
        if not found:
            return options
        places = batch.ids.values.new_tensor([row[:3] for row in found])
        labels = Labels.of(Ragged.from_lists([row[3] for row in found], batch.device), dates=1)
        return options + Options.of_spans(places[:, 0], places[:, 1:], labels)
