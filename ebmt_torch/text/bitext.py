"""A parallel corpus as ids, with the tokens that its two sides share.

A *copy link* joins a target token to the source token that it repeats, such as the same number.
The corpus is read a step at a time, and its ids are collected in *spools*, which go to a file once
they are large.

A `Sentence` has each token twice: in `surfaces` as it was written, and in `words` as the models see
it. A word is in lower case. A *literal* is a token that is copied and not translated, such as a
number or a URL, and its word is the name of its *kind*, one of `KINDS`:

    source surfaces     Tom     has     1,500
    source words        tom     has     <number>
    target surfaces     Tom     a       1500
    copy links          0       -1      2

`Pairs` is the corpus as text. A `Learner` tokenises one side and builds its `Language`, which is
the tokeniser and vocabulary. A `RaggedTable` is a module that holds rows of unequal length.
"""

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
    """The copy links: for each target token, the source token that it repeats, or -1.

    Equal literals pair up in order. Other words count only if they stand once on each side.

    >>> shared_tokens(Sentence.of_words(["tom", "runs"]), Sentence.of_words(["ahí", "va", "tom"]))
    [-1, -1, 0]
    """
    unlinked = defaultdict(list)  # source positions, by word or by a literal's text or digits
    for position, word in enumerate(source.words):
        key = identity(word, source.surfaces[position]) if word in KINDS else word
        unlinked[key].append(position)
    target_counts = Counter(target.words)
    copy_links = []
    for word, surface in zip(target.words, target.surfaces, strict=True):
        if word in KINDS:
            partners = unlinked.get(identity(word, surface), [])
            is_copy = len(partners) > 0
        else:
            partners = unlinked.get(word, [])
            is_copy = len(partners) == 1 and target_counts[word] == 1 and word.isalnum()
        copy_links.append(partners.pop(0) if is_copy else -1)
    return copy_links


def _has_letters(sentence: Sentence, position: int) -> bool:
    """Whether there is a token at this position, and it is all letters."""
    return position < len(sentence) and sentence.words[position].isalpha()


def release_numerals(source: Sentence, target: Sentence, copy_links: list[int]) -> None:
    """Make a number an ordinary word where the other side does not repeat it.

    So 3 may translate "three". The word after a source's number, its *unit*, is then joined to it:
    in "5 miles / 8 km", the source's words become "5" and "5miles". So "km" is not learned as a
    translation of "miles", which would be wrong after a number that is copied. If each side has one
    such number, `copy_links` pairs the two, and their units. All three arguments are changed.
    """
    only_in_source = [
        position
        for position, word in enumerate(source.words)
        if word == NUMBER and position not in copy_links
    ]
    only_in_target = [
        position
        for position, word in enumerate(target.words)
        if word == NUMBER and copy_links[position] < 0
    ]
    is_converted = len(only_in_source) == 1 and len(only_in_target) == 1
    if is_converted or not only_in_source:
        for position in only_in_target:
            target.words[position] = target.surfaces[position]
    for position in only_in_source:
        number = source.surfaces[position]
        source.words[position] = number
        unit = position + 1
        has_unit = _has_letters(source, unit) and unit not in copy_links
        if has_unit:
            source.words[unit] = number + source.words[unit]
        if is_converted:
            target_position = only_in_target[0]
            copy_links[target_position] = position
            if has_unit and _has_letters(target, target_position + 1):
                copy_links[target_position + 1] = unit


def _cases(sentence: Sentence) -> list[int]:
    return [case_of(surface) for surface in sentence.surfaces]


class Bitext(Resizable):
    """Tokenises a corpus, learns both vocabularies, and holds the ids, with a row for each pair."""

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
        source_learner = Learner(self.source_language, corpus.sources)
        target_learner = Learner(self.target_language, corpus.targets, is_target=True)
        all_rows = Spool(np.int64)
        all_copy_links = RaggedSpool(np.min_scalar_type(-limit - 1))  # signed, and holds `limit`
        source_cases = RaggedSpool(np.int8)
        target_cases = RaggedSpool(np.int8)

        for step in line_steps(len(corpus), "Tokenising"):
            rows = []
            sources = []
            targets = []
            copy_links = []
            pairs = zip(source_learner.read(step), target_learner.read(step), strict=True)
            for row, (source, target) in enumerate(pairs, step.start):
                if 0 < len(source) <= limit and 0 < len(target) <= limit:
                    links = shared_tokens(source, target)
                    release_numerals(source, target, links)
                    rows.append(row)
                    sources.append(source)
                    targets.append(target)
                    copy_links.append(links)
            source_learner.keep(sources)
            target_learner.keep(targets)
            source_cases.append_lists([_cases(source) for source in sources])
            target_cases.append_lists([_cases(target) for target in targets])
            all_rows.append(rows)
            all_copy_links.append_lists(copy_links)

        for side, learner in (("source", source_learner), ("target", target_learner)):
            if not learner.usage.spellings:
                raise EbmtError(f"the {side} side of {corpus.name} is empty: it has no tokens")
        self.rows = all_rows.tensor(device)
        if not len(self.rows):
            raise EbmtError(
                f"{corpus.name} has no pair with 1 to {limit} tokens on both sides; "
                "raise data.max_length"
            )
        self.source.store(source_learner.finish())
        self.target.store(target_learner.finish())
        self.copy_links.store(all_copy_links.ragged(device))
        self.source_cases.store(source_cases.ragged(device))
        self.target_cases.store(target_cases.ragged(device))
