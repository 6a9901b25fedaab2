"""A training corpus of any size: text in mapped files, with no Python object for each line."""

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

_LINES_PER_STEP = 4096  # that are held as Python objects at once
Rows = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Texts(Sequence[str]):
    """N strings in one array of bytes. Each is decoded only when it is asked for."""

    data: NDArray[np.uint8]  # UTF-8
    spans: Rows  # [N, 2]

    def __len__(self) -> int:
        return len(self.spans)

    @overload
    def __getitem__(self, at: int) -> str: ...

    @overload
    def __getitem__(self, at: slice) -> list[str]: ...

    def __getitem__(self, at: int | slice) -> str | list[str]:
        data = self.data.data
        texts = [str(data[a:b], "utf-8") for a, b in self.spans[at].reshape(-1, 2).tolist()]
        return texts if isinstance(at, slice) else texts[0]

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _LINES_PER_STEP):
            yield from self[start : start + _LINES_PER_STEP]

    @property
    def size(self) -> int:
        """In bytes."""
        return int(np.diff(self.spans).sum())

    def checksums(self) -> Rows:
        return np.fromiter((zlib.crc32(x.encode()) for x in self), np.int64, len(self))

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
        self._lengths.append(list(map(len, encoded)))

    def texts(self) -> Texts:
        lengths = self._lengths.array()
        ends = lengths.cumsum()
        return Texts(self._data.array(), np.stack([ends - lengths, ends], 1))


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
    def of(found: PairRows) -> "Pairs":
        sides = (TextSpool(), TextSpool())
        numbers = Spool(np.int64)
        wide = Spool(np.int64)
        rows = (row for row in found.rows if any(map(str.strip, row[1])))
        is_empty = True
        while step := list(islice(rows, _LINES_PER_STEP)):
            sources, references = zip(*(split_row(cells) for _, cells in step), strict=True)
            targets = [texts[0] if texts else "" for texts in references]
            is_empty &= not any(map(all, zip(sources, targets, strict=True)))
            sides[0].append(sources)
            sides[1].append(targets)
            numbers.append([number for number, _ in step])
            wide.append([n for (n, _), texts in zip(step, references, strict=True) if texts[1:]])
        if is_empty:
            raise found.emptiness()
        reason = "further columns, as training takes one target a row"
        warn_skipped(found.name, wide.array(), reason)
        texts = sides[0].texts(), sides[1].texts()
        return Pairs(*texts, numbers.array(), found.name, found.languages, found.entries)

    def __len__(self) -> int:
        return len(self.sources)

    def select(self, rows: Any) -> "Pairs":
        """By an array of row numbers, a mask or a slice."""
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
        """Masks over a share of the distinct sources, each with 1 in `count` of them at most."""
        distinct = np.unique(keys := self.sources.checksums())
        share = min(share, 1)
        parts = np.array_split(
            distinct[: math.ceil(share * len(distinct))], math.ceil(share * count)
        )
        return [np.isin(keys, part) for part in parts if 0 < len(part) < len(distinct)]

    def unlike(self, other: "Pairs") -> "Pairs":
        """Without the sources that have a target in common with `other`."""
        keys = self.sources.checksums()
        is_shared = np.isin(self.targets.checksums(), other.targets.checksums())
        return self.select(~np.isin(keys, keys[is_shared]))

    def hold_out(self, share: float, most: int) -> tuple["Pairs", "Pairs"]:
        """The rest, and all the pairs of a fixed pseudo-random share of the sources, with twins."""
        distinct = np.unique(keys := twin_keys(self.sources))
        is_held = np.isin(keys, distinct[: min(most, int(share * len(distinct)))])
        held = np.flatnonzero(is_held)
        return self.select(~is_held), self.select(held[keys[held].argsort(kind="stable")])

    def by_source(self) -> Corpus:
        """Each distinct source once, with all its targets as references."""
        rows: dict[str, tuple[int, list[str]]] = {}
        for number, source, target in zip(
            self.line_numbers.tolist(), self.sources, self.targets, strict=True
        ):
            rows.setdefault(source, (number, []))[1].extend(filter(None, [target]))
        references = [x for _, x in rows.values()]
        numbers = [n for n, _ in rows.values()]
        return Corpus(list(rows), references, numbers, self.name)
