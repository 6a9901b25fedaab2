"""The corpus as text, for exact matches and for showing examples."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, positions, take, take_columns, where_true
from ebmt_torch.ops.segments import best_per_key, group
from ebmt_torch.ops.spool import Spool
from ebmt_torch.ops.tables import GrowingTable, KeyIndex, RaggedTable, Resizable, empty_ids, lookup
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.lines import line_steps
from ebmt_torch.text.pairs import Pairs, Texts, TextSpool

_ROWS_PER_STEP = 1 << 14  # that are decoded to strings at once


def _as_bytes(texts: Texts, device: torch.device) -> Ragged:
    """They must stand end to end."""
    values, ends = (torch.as_tensor(x, device="cpu") for x in (texts.data, texts.spans[:, 1]))
    return Ragged(values.to(device), pad(ends, (1, 0)).to(device))


class TextTable(GrowingTable):
    """Strings as rows of UTF-8 bytes, so that a module can hold them."""

    def __init__(self) -> None:
        super().__init__(torch.uint8)
        self.later = RaggedTable(torch.uint8)

    def add(self, texts: Sequence[str]) -> None:
        spool = TextSpool()
        spool.append(texts)
        self.append(_as_bytes(spool.texts(), self.offsets.device))

    def trained(self) -> Texts:
        """All but those that were added, with no Python object for each."""
        offsets = self.rows.offsets.cpu().numpy().astype(np.int64)
        return Texts(self.rows.values.cpu().numpy(), np.stack([offsets[:-1], offsets[1:]], 1))

    def texts(self, rows: Tensor) -> list[str]:
        return [bytes(row).decode() for row in self[rows].tolist()]


class Memory(Resizable):
    """The text of every pair, with a hash index of the sources.

    Pairs are numbered by row. Sources are compared as given, so callers clean them first.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sources = TextTable()
        self.targets = TextTable()
        self.index = KeyIndex()  # of the distinct sources
        self.answers: Tensor = empty_ids()  # by distinct source: the pair that answers it
        self.examples_of = RaggedTable(torch.int32)  # by distinct source
        self.example_rows: Tensor = empty_ids()  # by example of the index: its pair
        # The same for added pairs. Of these, a source has one example at most, or -1.
        self.later_index = KeyIndex()
        self.later_answers: Tensor = empty_ids()
        self.later_examples: Tensor = empty_ids()
        self.later_rows: Tensor = empty_ids()

    def fit(self, pairs: Pairs, clean: Callable[[str], str], example_rows: Tensor) -> None:
        """A source with several translations gets its commonest; of those, the latest."""
        spools = (TextSpool(), TextSpool())
        keys = (Spool(np.int64), Spool(np.int64))
        for step in line_steps(len(pairs), "Storing the text"):
            sides = list(map(clean, pairs.sources[step])), pairs.targets[step]
            for texts, spool, own in zip(sides, spools, keys, strict=True):
                spool.append(texts)
                own.append(list(map(text_key, texts)))
        for table, spool in zip((self.sources, self.targets), spools, strict=True):
            table.store(_as_bytes(spool.texts(), example_rows.device))
        source, target = (own.tensor(example_rows.device) for own in keys)
        rows = where_true((self.sources.rows.lengths > 0) & (self.targets.rows.lengths > 0)).flip(0)
        member = group(take(hash_columns(source, target), rows))[1]
        best = best_per_key(take(torch.bincount(member), member).float(), take(source, rows))[0]
        self.answers = take(rows, best)
        self.example_rows = example_rows
        self.index.store(take(source, self.answers))
        self.list_examples(take(source, example_rows))

    def list_examples(self, keys: Tensor) -> None:
        """From the key of each example's source."""
        owner, examples = self.index.find(keys).sort(stable=True)
        self.examples_of.store(Ragged.from_owners(examples, owner, len(self.index)))

    def _keys(self, sources: Sequence[str]) -> Tensor:
        return self.answers.new_tensor(list(map(text_key, sources)))

    def rows_of(self, examples: Tensor) -> Tensor:
        later = lookup(self.later_rows, examples - len(self.example_rows), 0)
        return lookup(self.example_rows, examples, 0) + later

    def examples_with(self, keys: Tensor) -> Ragged:
        """For the key of each source, the examples that have it now."""
        first = self.index.find(keys)
        later = self.later_index.find(keys)
        trained = self.examples_of[first.clamp(min=0)]
        trained = trained.filter(take((first >= 0) & (later < 0), trained.owner))
        example = lookup(self.later_examples, later, -1)
        added = where_true(example >= 0)
        owner, order = torch.cat([trained.owner, added]).sort(stable=True)
        values = take(torch.cat([trained.values, take(example, added)]), order)
        return Ragged.from_owners(values, owner, len(keys))

    def add(
        self, sources: Sequence[str], targets: Sequence[str], examples: Sequence[int]
    ) -> Tensor:
        """An added pair overrules all that came before it. Returns the examples that it replaces.

        `examples` says which of the pairs become the next examples.
        """
        new = self._keys(sources)
        chosen = self.answers.new_tensor(examples)
        replaced = self.examples_with(new).values
        rows = len(self.sources) + positions(len(new), new)
        numbers = len(self.example_rows) + len(self.later_rows) + positions(len(chosen), new)
        numbers = torch.full_like(new, -1).index_copy_(0, chosen, numbers)
        self.sources.add(sources)
        self.targets.add(targets)
        self.later_rows = torch.cat([self.later_rows, take(rows, chosen)])
        before = torch.stack([self.later_index.keys, self.later_answers, self.later_examples])
        table = torch.cat([before, torch.stack([new, rows, numbers])], 1).flip(1)
        keys, self.later_answers, self.later_examples = take_columns(table, group(table[0])[0])
        self.later_index.store(keys)
        return replaced

    def pairs(self, start: int = 0) -> list[tuple[str, str]]:
        """From this row on, but for those with an empty side, or that an added one overrules."""
        found: list[tuple[str, str]] = []
        for rows in positions(len(self.sources), self.answers)[start:].split(_ROWS_PER_STEP):
            sources = self.sources.texts(rows)
            targets = self.targets.texts(rows)
            latest = lookup(self.later_answers, self.later_index.find(self._keys(sources)), -1)
            stands = ((latest < 0) | (latest == rows)).tolist()
            found += filter(all, compress(zip(sources, targets, strict=True), stands))
        return found

    def find(self, sources: Sequence[str]) -> list[tuple[str, list[int]] | None]:
        """Each source's stored translation, and its number as an example if it is one."""
        keys = self._keys(sources)
        rows = torch.maximum(
            lookup(self.answers, self.index.find(keys), -1),
            lookup(self.later_answers, self.later_index.find(keys), -1),
        )
        results: list[tuple[str, list[int]] | None] = [None] * len(sources)
        if len(known := where_true(rows >= 0)):
            rows = take(rows, known)
            examples = self.examples_with(take(keys, known))
            examples = examples.filter(self.rows_of(examples.values) == take(rows, examples.owner))
            found = zip(self.targets.texts(rows), examples.tolist(), strict=True)
            for at, answer in zip(known.tolist(), found, strict=True):
                results[at] = answer
        return results
