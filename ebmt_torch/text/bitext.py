"""A parallel corpus as ids, with the tokens that its two sides share."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.spool import RaggedSpool, Spool
from ebmt_torch.ops.tables import RaggedTable, Resizable, empty_ids, narrowest
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.learner import Learner
from ebmt_torch.text.lines import line_steps
from ebmt_torch.text.literals import KINDS, NUMBER, identity
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.case import case_of


@dataclass
class TextConfig:
    """The two languages, and the most tokens of a pair that is learned from."""

    source: LanguageConfig
    target: LanguageConfig
    max_length: int = 100


def shared_tokens(source: Sentence, target: Sentence) -> list[int]:
    """For each target token, the source token that it repeats, or -1.

    Equal literals pair up in order. Other words count only if they stand once on each side.
    """
    waiting = defaultdict(list)
    for at, word in enumerate(source.words):
        waiting[identity(word, source.surfaces[at]) if word in KINDS else word].append(at)
    counts = Counter(target.words)
    copy_links = []
    for word, surface in zip(target.words, target.surfaces, strict=True):
        found = waiting.get(identity(word, surface) if word in KINDS else word, [])
        usable = word in KINDS or (len(found) == counts[word] == 1 and word.isalnum())
        copy_links.append(found.pop(0) if found and usable else -1)
    return copy_links


def release_numerals(source: Sentence, target: Sentence, copy_links: list[int]) -> None:
    """Make a number an ordinary word where the other side does not repeat it.

    So 3 may translate "three". A source's unit is then tied to its number, so that neither the
    "trente" of 30 days nor the "km" of 5 miles is learned for any other number. If each side has
    one such number, `copy_links` pairs the two, and their units.
    """
    lost = [at for at, word in enumerate(source.words) if word == NUMBER and at not in copy_links]
    new = [at for at, word in enumerate(target.words) if word == NUMBER and copy_links[at] < 0]
    is_converted = len(lost) == len(new) == 1
    for at in new if is_converted or not lost else ():
        target.words[at] = target.surfaces[at]
    for at in lost:
        source.words[at] = source.surfaces[at]
        unit = at + 1
        has_unit = "".join(source.words[unit : unit + 1]).isalpha() and unit not in copy_links
        if has_unit:
            source.words[unit] = source.surfaces[at] + source.words[unit]
        if is_converted:
            copy_links[new[0]] = at
            other = new[0] + 1
            if has_unit and "".join(target.words[other : other + 1]).isalpha():
                copy_links[other] = unit


class Bitext(Resizable):
    """Tokenises a corpus, learns both vocabularies, and holds the ids."""

    def __init__(self, config: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.source_language = Language(config.source)
        self.target_language = Language(config.target)
        self.source = RaggedTable(torch.int32)
        self.target = RaggedTable(torch.int32)
        # Shaped like the target: see `shared_tokens`.
        self.copy_links = RaggedTable(narrowest(config.max_length))
        # The case of each token of either side; see `case_of`.
        self.source_cases = RaggedTable(torch.int8)
        self.target_cases = RaggedTable(torch.int8)
        self.rows: Tensor = empty_ids()  # where each pair stood in the corpus

    def __len__(self) -> int:
        return len(self.rows)

    def fit(self, corpus: Pairs) -> None:
        """Tokenise and keep the pairs whose sides both have 1 to `max_length` tokens."""
        limit = self.config.max_length
        device = self.rows.device
        sides = (
            Learner(self.source_language, corpus.sources),
            Learner(self.target_language, corpus.targets, is_target=True),
        )
        rows = Spool(np.int64)
        all_copy_links = RaggedSpool(np.min_scalar_type(-limit - 1))
        cases = RaggedSpool(np.int8), RaggedSpool(np.int8)
        for step in line_steps(len(corpus), "Tokenising"):
            pairs = enumerate(zip(*(side.read(step) for side in sides), strict=True), step.start)
            kept = {row: pair for row, pair in pairs if all(0 < len(x) <= limit for x in pair)}
            copy_links = [shared_tokens(*pair) for pair in kept.values()]
            for pair, own in zip(kept.values(), copy_links, strict=True):
                release_numerals(pair[0], pair[1], own)
            for number, side in enumerate(sides):
                side.keep(sentences := [pair[number] for pair in kept.values()])
                cases[number].append_lists([list(map(case_of, x.surfaces)) for x in sentences])
            rows.append(list(kept))
            all_copy_links.append_lists(copy_links)
        for name, side in zip(("source", "target"), sides, strict=True):
            if not side.usage.spellings:
                raise EbmtError(f"the {name} side of {corpus.name} is empty: it has no tokens")
        self.rows = rows.tensor(device)
        if not len(self.rows):
            raise EbmtError(
                f"{corpus.name} has no pair with 1 to {limit} tokens on both sides; "
                "raise data.max_length"
            )
        self.source.store(sides[0].finish())
        self.target.store(sides[1].finish())
        self.copy_links.store(all_copy_links.ragged(device))
        self.source_cases.store(cases[0].ragged(device))
        self.target_cases.store(cases[1].ragged(device))
