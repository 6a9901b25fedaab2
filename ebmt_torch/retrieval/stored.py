"""The corpus as text, for exact matches and for showing examples."""

from collections import Counter
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.ops.hashing import hash_rows
from ebmt_torch.ops.ragged import Ragged, where_true
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, empty_ids, lookup
from ebmt_torch.text.keys import text_key


class TextTable(RaggedTable):
    def __init__(self) -> None:
        super().__init__(torch.uint8)

    def append(self, texts: Sequence[str]) -> None:
        encoded = [text.encode(errors="replace") for text in texts]
        data = torch.frombuffer(bytearray(b"".join(encoded) + b"\0"), dtype=torch.uint8)[:-1]
        lengths = self.offsets.new_tensor(list(map(len, encoded)))
        self.store(Ragged.cat([self.rows, Ragged.from_lengths(data.to(lengths.device), lengths)]))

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

    def fit(self, sources: Sequence[str], targets: Sequence[str], example_rows: Tensor) -> None:
        """A source with several translations gets its commonest; of those, the latest."""
        pairs = list(zip(sources, targets, strict=True))
        counts = Counter(pairs)
        rows = sorted(range(len(pairs)), key=lambda row: counts[pairs[row]])
        self._store(sources, targets, [row for row in rows if all(pairs[row])])
        self.example_rows = example_rows
        self.trained_rows.fill_(len(sources))

    def add(self, sources: Sequence[str], targets: Sequence[str]) -> None:
        """An added pair overrules all that came before it."""
        self._store(sources, targets, range(len(sources)))

    def _store(self, sources: Sequence[str], targets: Sequence[str], rows: Iterable[int]) -> None:
        answers = dict(zip(self.index.keys.tolist(), self.answers.tolist(), strict=True))
        first = len(self.sources)
        answers |= {text_key(sources[row]): first + row for row in rows}
        self.sources.append(sources)
        self.targets.append(targets)
        self.index.store(self.answers.new_tensor(list(answers)))
        self.answers = self.answers.new_tensor(list(answers.values()))

    def added_examples(self) -> int:
        """How many examples came after training. They stand first in the index."""
        return int((self.example_rows >= self.trained_rows).sum())

    def same_source(self, rows: Tensor, others: Tensor) -> Tensor:
        """Whether each pair of `rows` has the source of any pair of `others`."""
        return torch.isin(hash_rows(self.sources[rows]), hash_rows(self.sources[others]))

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
