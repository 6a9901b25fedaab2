"""The corpus as text, for exact matches and for showing examples."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.ops.hashing import hash_columns, hash_rows
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import best_per_key, group
from ebmt_torch.ops.spool import Spool
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, empty_ids, lookup
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.lines import line_steps
from ebmt_torch.text.pairs import Pairs, Texts, TextSpool


class TextTable(RaggedTable):
    def __init__(self) -> None:
        super().__init__(torch.uint8)

    def fill(self, texts: Texts) -> None:
        """They must stand end to end."""
        device = self.offsets.device
        self.values = torch.as_tensor(texts.data, device="cpu").to(device)
        self.offsets = pad(torch.as_tensor(texts.spans[:, 1], device="cpu"), (1, 0)).to(device)

    def append(self, texts: Sequence[str]) -> None:
        spool, before = TextSpool(), self.rows
        spool.append(texts)
        self.fill(spool.texts())
        self.store(Ragged.cat([before, self.rows]))

    def texts(self, rows: Tensor) -> list[str]:
        return [bytes(row).decode() for row in self[rows].tolist()]


class Memory(Resizable):
    """Sources are compared as given, so callers clean them first."""

    def __init__(self) -> None:
        super().__init__()
        self.sources = TextTable()
        self.targets = TextTable()
        self.index = KeyIndex()
        self.answers: Tensor = empty_ids()  # by distinct source: the pair that answers it
        self.example_rows: Tensor = empty_ids()  # by example of the index: its pair
        self.trained_rows: Tensor = nn.Buffer(torch.zeros((), dtype=torch.long))

    def fit(self, pairs: Pairs, clean: Callable[[str], str], example_rows: Tensor) -> None:
        """A source with several translations gets its commonest; of those, the latest."""
        spools, keys = (TextSpool(), TextSpool()), (Spool(np.int64), Spool(np.int64))
        for step in line_steps(len(pairs), "Storing the text"):
            sides = list(map(clean, pairs.sources[step])), pairs.targets[step]
            for texts, spool, own in zip(sides, spools, keys, strict=True):
                spool.append(texts)
                own.append(list(map(text_key, texts)))
        self.sources.fill(spools[0].texts())
        self.targets.fill(spools[1].texts())
        source, target = (own.tensor(example_rows.device) for own in keys)
        rows = where_true((self.sources.rows.lengths > 0) & (self.targets.rows.lengths > 0)).flip(0)
        member = group(take(hash_columns(source, target), rows))[1]
        best = best_per_key(take(torch.bincount(member), member).float(), take(source, rows))[0]
        self.answers, self.example_rows = take(rows, best), example_rows
        self.index.store(take(source, self.answers))
        self.trained_rows.fill_(len(pairs))

    def add(self, sources: Sequence[str], targets: Sequence[str]) -> None:
        """An added pair overrules all that came before it."""
        new = self.answers.new_tensor(list(map(text_key, sources)))
        keys = torch.cat([self.index.keys, new]).flip(0)
        answers = torch.cat([self.answers, len(self.sources) + positions(len(new), new)]).flip(0)
        latest = group(keys)[0]
        self.sources.append(sources)
        self.targets.append(targets)
        self.index.store(take(keys, latest))
        self.answers = take(answers, latest)

    def added_examples(self) -> int:
        """How many examples came after training. They stand first in the index."""
        return int((self.example_rows >= self.trained_rows).sum())

    def same_source(self, rows: Tensor, others: Tensor) -> Tensor:
        """Whether each pair of `rows` has the source of any pair of `others`."""
        wanted = hash_rows(self.sources[others])
        return torch.cat(
            [torch.isin(hash_rows(self.sources[x]), wanted) for x in rows.split(1 << 14)]
        )

    def find(self, sources: Sequence[str]) -> list[tuple[str, list[int]] | None]:
        """Each source's stored translation, and its number as an example if it is one."""
        keys = self.answers.new_tensor([text_key(source) for source in sources])
        rows = lookup(self.answers, self.index.find(keys), -1)
        found = iter(self.targets.texts(rows[rows >= 0]))
        examples = where_true(torch.isin(self.example_rows, rows))
        numbers = dict(
            zip(self.example_rows[examples].tolist(), examples[:, None].tolist(), strict=True)
        )
        return [(next(found), numbers.get(row, [])) if row >= 0 else None for row in rows.tolist()]
