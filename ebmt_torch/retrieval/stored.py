"""The corpus as text, for exact matches and for showing examples.

Every sentence pair has a *row* here. Those that were also aligned and indexed for fuzzy search are
*examples*, and have a second number as such. A pair that is too long, for one, is no example:

    row   source          target    example
    0     Open            Ouvrir    0
    1     (a long text)   ...       none
    2     Open            Ouvrez    1

A source's *answer* is the row whose translation an exact match gets. For "Open" that is row 2, as
the two translations are equally common and it is the later one.

A source is looked up by its *key*, a 64-bit hash of its text. A `KeyIndex` gives each key's number,
or -1, and `lookup(a, i, default)` is `a[i]` with a default for -1. A `Ragged` holds rows of unequal
length, and its `owner` is the row of each value. Pairs that are added after training have small
tables of their own, named `later_...`, so that the large ones are never rebuilt.
"""

from collections.abc import Callable, Sequence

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
    """A row of bytes for each of the texts, which must stand end to end."""
    values = torch.as_tensor(texts.data, device="cpu")
    ends = torch.as_tensor(texts.spans[:, 1], device="cpu")
    offsets = pad(ends, (1, 0))
    return Ragged(values.to(device), offsets.to(device))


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
        """All the texts but those that were added, with no Python object for each."""
        offsets = self.rows.offsets.cpu().numpy().astype(np.int64)
        spans = np.stack([offsets[:-1], offsets[1:]], 1)
        return Texts(self.rows.values.cpu().numpy(), spans)

    def texts(self, rows: Tensor) -> list[str]:
        return [bytes(row).decode() for row in self[rows].tolist()]


class _SideSpool:
    """Collects the texts of one side of a corpus, and the key of each."""

    def __init__(self) -> None:
        self.spool = TextSpool()
        self.keys = Spool(np.int64)

    def append(self, texts: Sequence[str]) -> None:
        self.spool.append(texts)
        self.keys.append([text_key(text) for text in texts])


class Memory(Resizable):
    """The text of every pair, with a hash index of the sources.

    Pairs are numbered by row. Sources are compared as given, so callers clean them first.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sources = TextTable()
        self.targets = TextTable()
        self.index = KeyIndex()  # of the distinct sources
        self.answers: Tensor = empty_ids()  # by distinct source: the row that answers it
        self.examples_of = RaggedTable(torch.int32)  # by distinct source
        self.example_rows: Tensor = empty_ids()  # by example: its row
        # The same for added pairs. Of these, a source has one example at most, or -1.
        self.later_index = KeyIndex()
        self.later_answers: Tensor = empty_ids()
        self.later_examples: Tensor = empty_ids()
        self.later_rows: Tensor = empty_ids()

    def fit(self, pairs: Pairs, clean: Callable[[str], str], example_rows: Tensor) -> None:
        """Store the pairs. `example_rows` has the row of each example.

        A source with several translations is answered by its commonest; of those, by the latest.
        """
        device = example_rows.device
        sources = _SideSpool()
        targets = _SideSpool()
        for step in line_steps(len(pairs), "Storing the text"):
            sources.append([clean(source) for source in pairs.sources[step]])
            targets.append(pairs.targets[step])
        self.sources.store(_as_bytes(sources.spool.texts(), device))
        self.targets.store(_as_bytes(targets.spool.texts(), device))
        source_keys = sources.keys.tensor(device)
        target_keys = targets.keys.tensor(device)

        # The rows that have both sides. The latest comes first, and so wins a tie.
        rows = where_true((self.sources.rows.lengths > 0) & (self.targets.rows.lengths > 0)).flip(0)
        distinct_pair = group(take(hash_columns(source_keys, target_keys), rows))[1]
        repeats = take(torch.bincount(distinct_pair), distinct_pair).float()  # of each row's pair
        best = best_per_key(repeats, take(source_keys, rows))[0]
        del repeats  # it is as long as the corpus
        self.answers = take(rows, best)
        self.example_rows = example_rows
        self.index.store(take(source_keys, self.answers))
        self.list_examples(take(source_keys, example_rows))

    def list_examples(self, keys: Tensor) -> None:
        """Fill `examples_of`, from the key of each example's source."""
        owner, examples = self.index.find(keys).sort(stable=True)
        self.examples_of.store(Ragged.from_owners(examples, owner, len(self.index)))

    def _keys(self, sources: Sequence[str]) -> Tensor:
        return self.answers.new_tensor([text_key(source) for source in sources])

    def rows_of(self, examples: Tensor) -> Tensor:
        """The row of each of these examples."""
        # An example is in only one of the two tables, and the other gives 0.
        added = lookup(self.later_rows, examples - len(self.example_rows), 0)
        return lookup(self.example_rows, examples, 0) + added

    def examples_with(self, keys: Tensor) -> Ragged:
        """For the key of each source, the examples that have it now."""
        trained_source = self.index.find(keys)  # its number among the distinct sources, or -1
        added_source = self.later_index.find(keys)
        # An added pair overrules all the trained examples of its source.
        trained = self.examples_of[trained_source.clamp(min=0)]
        uses_trained = (trained_source >= 0) & (added_source < 0)
        trained = trained.filter(take(uses_trained, trained.owner))
        added_example = lookup(self.later_examples, added_source, -1)
        with_added = where_true(added_example >= 0)

        owner, order = torch.cat([trained.owner, with_added]).sort(stable=True)
        examples = torch.cat([trained.values, take(added_example, with_added)])
        return Ragged.from_owners(take(examples, order), owner, len(keys))

    def add(
        self, sources: Sequence[str], targets: Sequence[str], examples: Sequence[int]
    ) -> Tensor:
        """Add pairs, which overrule all before them, and return the examples that they replace.

        `examples` says which of the pairs become the next examples.
        """
        new_keys = self._keys(sources)
        chosen = self.answers.new_tensor(examples)
        replaced = self.examples_with(new_keys).values
        new_rows = len(self.sources) + positions(len(new_keys), new_keys)
        example_count = len(self.example_rows) + len(self.later_rows)
        next_numbers = example_count + positions(len(chosen), new_keys)
        new_examples = torch.full_like(new_keys, -1).index_copy_(0, chosen, next_numbers)
        self.sources.add(sources)
        self.targets.add(targets)
        self.later_rows = torch.cat([self.later_rows, take(new_rows, chosen)])

        # A table with a column for each added pair, the latest first. Each key keeps its first one.
        before = torch.stack([self.later_index.keys, self.later_answers, self.later_examples])
        new = torch.stack([new_keys, new_rows, new_examples])
        table = torch.cat([before, new], 1).flip(1)
        latest, _ = group(table[0])
        keys, self.later_answers, self.later_examples = take_columns(table, latest)
        self.later_index.store(keys)
        return replaced

    def pairs(self, start: int = 0) -> list[tuple[str, str]]:
        """The pairs from this row on, but for those that are overruled or have an empty side."""
        pairs = []
        for rows in positions(len(self.sources), self.answers)[start:].split(_ROWS_PER_STEP):
            sources = self.sources.texts(rows)
            targets = self.targets.texts(rows)
            added_source = self.later_index.find(self._keys(sources))
            latest_row = lookup(self.later_answers, added_source, -1)
            is_current = ((latest_row < 0) | (latest_row == rows)).tolist()
            for source, target, stands in zip(sources, targets, is_current, strict=True):
                if stands and source and target:
                    pairs.append((source, target))
        return pairs

    def find(self, sources: Sequence[str]) -> list[tuple[str, list[int]] | None]:
        """For each source, None or else its stored translation and that pair's example number.

        The number is in a list, which is empty if the pair is no example.
        """
        keys = self._keys(sources)
        trained_rows = lookup(self.answers, self.index.find(keys), -1)
        added_rows = lookup(self.later_answers, self.later_index.find(keys), -1)
        rows = torch.maximum(trained_rows, added_rows)  # an added pair has the higher row
        results: list[tuple[str, list[int]] | None] = [None] * len(sources)
        known = where_true(rows >= 0)
        if not len(known):
            return results
        rows = take(rows, known)
        examples = self.examples_with(take(keys, known))
        is_the_answer = self.rows_of(examples.values) == take(rows, examples.owner)
        numbers = examples.filter(is_the_answer).tolist()
        translations = self.targets.texts(rows)
        for place, translation, number in zip(known.tolist(), translations, numbers, strict=True):
            results[place] = (translation, number)
        return results
