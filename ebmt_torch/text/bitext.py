"""A parallel corpus as ids, with the tokens that its two sides share."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.tables import RaggedTable, Resizable, empty_ids
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.literals import KINDS, NUMBER
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import Vocabulary


@dataclass
class TextConfig:
    source: LanguageConfig
    target: LanguageConfig
    max_length: int = 100


def shared_tokens(source: Sentence, target: Sentence) -> list[int]:
    """For each target token, the source token that it repeats, or -1.

    Equal literals pair up in order. Other words count only if they stand once on each side.
    """
    waiting = defaultdict(list)
    for at, word in enumerate(source.words):
        waiting[source.surfaces[at] if word in KINDS else word].append(at)
    counts = Counter(target.words)
    twins = []
    for word, surface in zip(target.words, target.surfaces, strict=True):
        found = waiting.get(surface if word in KINDS else word, [])
        usable = word in KINDS or (len(found) == counts[word] == 1 and word.isalnum())
        twins.append(found.pop(0) if found and usable else -1)
    return twins


def release_numerals(source: Sentence, target: Sentence, twins: Sequence[int]) -> None:
    """Make a number an ordinary word where it translates one, as 3 does "three"."""
    if all(at in twins for at, word in enumerate(source.words) if word == NUMBER):
        for at, word in enumerate(target.words):
            if word == NUMBER and twins[at] < 0:
                target.words[at] = target.surfaces[at]


class Bitext(Resizable):
    def __init__(self, config: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.source_language = Language(config.source)
        self.target_language = Language(config.target)
        self.source = RaggedTable()
        self.target = RaggedTable()
        self.twins = RaggedTable()  # shaped like the target: see `shared_tokens`
        self.rows: Tensor = empty_ids()  # where each pair stood in the corpus

    def __len__(self) -> int:
        return len(self.rows)

    def fit(self, corpus: Corpus) -> None:
        """Tokenise and keep the pairs whose sides both have 1 to `max_length` tokens."""
        sources = self.source_language.fit(corpus.sources)
        targets = self.target_language.fit(corpus.targets)
        limit = self.config.max_length
        rows = [
            row
            for row, pair in enumerate(zip(sources, targets, strict=True))
            if all(0 < len(side) <= limit for side in pair)
        ]
        for side, sentences in (("source", sources), ("target", targets)):
            if not any(sentences):
                raise EbmtError(f"the {side} side of {corpus.name} is empty: it has no tokens")
        if not rows:
            raise EbmtError(
                f"{corpus.name} has no pair with 1 to {limit} tokens on both sides; "
                "raise data.max_length"
            )
        sources, targets = [sources[row] for row in rows], [targets[row] for row in rows]
        twins = list(map(shared_tokens, sources, targets))
        for pair in zip(sources, targets, twins, strict=True):
            release_numerals(*pair)
        for language, table, sentences in (
            (self.source_language, self.source, sources),
            (self.target_language, self.target, targets),
        ):
            # Words of skipped pairs must stay unknown, so that they are carried over.
            language.set_vocabulary(Vocabulary(w for each in sentences for w in each.words))
            table.store(language.encode(sentences))
        flat = [twin for row in twins for twin in row]
        self.twins.store(self.target.rows.with_values(self.rows.new_tensor(flat)))
        self.rows = torch.tensor(rows, device=self.rows.device)
