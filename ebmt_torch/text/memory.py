"""The corpus as text, for exact matches and for showing examples."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, empty_ids, lookup
from ebmt_torch.text.keys import text_key


class TextTable(RaggedTable):
    def __init__(self) -> None:
        super().__init__(torch.uint8)

    def store_texts(self, texts: Sequence[str]) -> None:
        encoded = [text.encode(errors="replace") for text in texts]
        data = torch.frombuffer(bytearray(b"".join(encoded) + b"\0"), dtype=torch.uint8)[:-1]
        lengths = self.offsets.new_tensor(list(map(len, encoded)))
        self.store(Ragged.from_lengths(data.to(self.offsets.device).clone(), lengths))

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

    def fit(self, sources: Sequence[str], targets: Sequence[str]) -> None:
        """A source with several translations gets its commonest; of those, the latest."""
        self.sources.store_texts(sources)
        self.targets.store_texts(targets)
        pairs = list(zip(sources, targets, strict=True))
        counts = Counter(pairs)
        rows = sorted(range(len(pairs)), key=lambda row: counts[pairs[row]])
        answers = {text_key(sources[row]): row for row in rows if all(pairs[row])}
        self.index.store(self.answers.new_tensor(list(answers)))
        self.answers = self.answers.new_tensor(list(answers.values()))

    def find(self, sources: Sequence[str]) -> list[str | None]:
        keys = self.answers.new_tensor([text_key(source) for source in sources])
        rows = lookup(self.answers, self.index.find(keys), -1)
        found = iter(self.targets.texts(rows[rows >= 0]))
        return [next(found) if row >= 0 else None for row in rows.tolist()]
