"""A training corpus of any size: text in mapped files, with no Python object for each line.

The lines are read a step at a time into *spools*, which are arrays that go to a file once they are
large. Where a part of the corpus is chosen at random, hashes of its texts stand in for random
numbers, so the choice is the same in every run.

`PairRows` is a file's rows as they are read, each with its line's number. A `Corpus` is the small
relative of `Pairs`: it has Python lists, and may have several translations (*references*) of a
source. An `Entry` is a message of a PO file or the like.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.ops.spool import Spool
from ebmt_torch.text.corpus import Corpus, PairRows, split_row, warn_skipped
from ebmt_torch.text.twins import twin_keys

_LINES_PER_STEP = 4096  # so many lines are held as Python objects at once
Rows = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Texts(Sequence[str]):
    """N strings in one array of bytes. Each is decoded only when it is asked for."""

    data: NDArray[np.uint8]  # UTF-8
    spans: Rows  # [N, 2]: where each starts and ends in `data`

    def __len__(self) -> int:
        return len(self.spans)

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> list[str]: ...

    def __getitem__(self, index: int | slice) -> str | list[str]:
        buffer = self.data.data  # a memoryview, whose slices copy nothing
        spans = self.spans[index].reshape(-1, 2).tolist()
        texts = [str(buffer[start:end], "utf-8") for start, end in spans]
        return texts if isinstance(index, slice) else texts[0]

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _LINES_PER_STEP):
            yield from self[start : start + _LINES_PER_STEP]

    @property
    def size(self) -> int:
        """The bytes of all the strings."""
        return int(np.diff(self.spans).sum())

    def checksums(self) -> Rows:
        """[N]: a hash of each string."""
        checksums = (zlib.crc32(text.encode()) for text in self)
        return np.fromiter(checksums, np.int64, len(self))

    def select(self, rows: Any) -> "Texts":
        return Texts(self.data, self.spans[rows])


class TextSpool:
    """Collects strings into `Texts`."""

    def __init__(self) -> None:
        self._data = Spool(np.uint8)
        self._lengths = Spool(np.int64)

    def append(self, texts: Sequence[str]) -> None:
        encoded = [text.encode(errors="replace") for text in texts]
        self._data.append(b"".join(encoded))
        self._lengths.append([len(data) for data in encoded])

    def texts(self) -> Texts:
        lengths = self._lengths.array()
        ends = lengths.cumsum()
        spans = np.stack([ends - lengths, ends], 1)
        return Texts(self._data.array(), spans)


def _filled_rows(pair_rows: PairRows) -> Iterator[tuple[int, Sequence[str]]]:
    """The rows that are not blank."""
    for number, cells in pair_rows.rows:
        if any(map(str.strip, cells)):
            yield number, cells


@dataclass(frozen=True, eq=False)
class Pairs:
    """A training corpus, in which each source has one target."""

    sources: Texts
    targets: Texts
    line_numbers: Rows = field(compare=False)
    name: str = field(compare=False)
    languages: tuple[str, str] = field(default=("", ""), compare=False)
    entries: Sequence[Entry] = field(default=(), compare=False)

    @staticmethod
    def of(pair_rows: PairRows) -> "Pairs":
        """Read all the rows. Of several references, the first is the target."""
        all_sources = TextSpool()
        all_targets = TextSpool()
        line_numbers = Spool(np.int64)
        lines_with_more_columns = Spool(np.int64)
        has_pair = False
        rows = _filled_rows(pair_rows)
        while step := list(islice(rows, _LINES_PER_STEP)):
            sources = []
            targets = []
            with_more_columns = []
            for number, cells in step:
                source, references = split_row(cells)
                sources.append(source)
                targets.append(references[0] if references else "")
                if len(references) > 1:
                    with_more_columns.append(number)
                if source and references:
                    has_pair = True
            all_sources.append(sources)
            all_targets.append(targets)
            line_numbers.append([number for number, _ in step])
            lines_with_more_columns.append(with_more_columns)
        if not has_pair:
            raise pair_rows.emptiness()
        reason = "further columns, as training takes one target a row"
        warn_skipped(pair_rows.name, lines_with_more_columns.array(), reason)
        return Pairs(
            all_sources.texts(),
            all_targets.texts(),
            line_numbers.array(),
            pair_rows.name,
            pair_rows.languages,
            pair_rows.entries,
        )

    def __len__(self) -> int:
        return len(self.sources)

    def select(self, rows: Any) -> "Pairs":
        """Choose pairs by an array of row numbers, a mask or a slice."""
        return replace(
            self,
            sources=self.sources.select(rows),
            targets=self.targets.select(rows),
            line_numbers=self.line_numbers[rows],
        )

    def as_corpus(self) -> Corpus:
        references = [[text] if text else [] for text in self.targets]
        numbers = self.line_numbers.tolist()
        return Corpus(list(self.sources), references, numbers, self.name, self.languages)

    def folds(self, count: int, share: float) -> list[NDArray[np.bool_]]:
        """Masks [N] for cross-validation, which keep the pairs of one source together.

        Together they cover a `share` of the distinct sources, and each has about 1 / `count` of all
        of them at most. So a `count` of 4 and a `share` of 0.5 give two folds, each of a quarter.
        """
        keys = self.sources.checksums()
        distinct = np.unique(keys)
        share = min(share, 1)
        covered = distinct[: math.ceil(share * len(distinct))]
        parts = np.array_split(covered, math.ceil(share * count))
        return [np.isin(keys, part) for part in parts if 0 < len(part) < len(distinct)]

    def unlike(self, other: "Pairs") -> "Pairs":
        """Drop all the pairs of any source that has a target which `other` has too."""
        keys = self.sources.checksums()
        is_shared = np.isin(self.targets.checksums(), other.targets.checksums())
        return self.select(~np.isin(keys, keys[is_shared]))

    def hold_out(self, share: float, most: int) -> tuple["Pairs", "Pairs"]:
        """Split the corpus in two: the pairs to train on, and those that are held out.

        The held-out part has a `share` of the distinct sources, but no more than `most` of them.
        Sources that differ only in case or punctuation count as one, and so stay together.
        """
        keys = twin_keys(self.sources)
        distinct = np.unique(keys)
        held_count = min(most, int(share * len(distinct)))
        is_held = np.isin(keys, distinct[:held_count])
        held = np.flatnonzero(is_held)
        held = held[keys[held].argsort(kind="stable")]
        return self.select(~is_held), self.select(held)

    def by_source(self) -> Corpus:
        """Each distinct source once, with all its targets as references."""
        references: dict[str, list[str]] = {}
        first_lines = []
        numbers = self.line_numbers.tolist()
        for number, source, target in zip(numbers, self.sources, self.targets, strict=True):
            if source not in references:
                references[source] = []
                first_lines.append(number)
            if target:
                references[source].append(target)
        return Corpus(list(references), list(references.values()), first_lines, self.name)
