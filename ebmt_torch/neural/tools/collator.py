"""Our features as padded tensors over a neural model's subwords."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.drafts import DRAFTS, DraftList, draft_list
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.io.formats.headings import side_columns
from ebmt_torch.models.pretrained.subwords import Tokenizer
from ebmt_torch.neural.evidence.examples import LEAST_MATCH, ExampleSearch, OwnPairs
from ebmt_torch.neural.evidence.lexicon import SubwordLexicon
from ebmt_torch.neural.evidence.subword_features import SubwordFeatures
from ebmt_torch.neural.modules.batches import (
    LABEL_COPY,
    NO_LABEL,
    FeatureRow,
    extended,
    from_lists,
    padded,
)
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines

_LONGEST = 1024  # subwords, for a tokeniser that names no limit


def _cells(row: Any, model: Translator) -> tuple[Any, ...]:
    """A source, and perhaps its target."""
    if not isinstance(row, Mapping):
        return (row,) if isinstance(row, str) else tuple(row)
    if not row:
        raise EbmtError("a row has no columns; give Trainer remove_unused_columns=False")
    row = row["translation"] if isinstance(row.get("translation"), Mapping) else row
    codes = model.text.source.full_code, model.text.target.full_code
    names = [name for name in row if isinstance(row[name], str)]
    source, target = side_columns(list(map(str, names)), codes)
    is_unclear = target is None and len(names) > 1 and "id" not in row
    if source is None or source == target or is_unclear:
        raise EbmtError(
            f"a row has the columns {', '.join(map(str, row))}; name them source and target, or "
            f"{codes[0]} and {codes[1]}"
        )
    return tuple(row[names[at]] for at in (source, target) if at is not None)


class FeatureCollator:
    """A `collate_fn` for sources, or for pairs or dict rows of source and target.

    It gives each feature that `model` has. With `gradients`, they stay tied to its parameters.
    `examples` and `lexicon` ask for those features, and `drafts=held_out_drafts(model)` for the
    prior's. For a decoder-only network, `separator` is the text between a source and its target.
    """

    def __init__(
        self,
        model: Translator,
        tokenizer: Any,
        gradients: bool = False,
        max_length: int | None = None,
        prefix: str = "",
        *,
        examples: int = 0,
        example_method: str = "edit",
        lexicon: bool = False,
        drafts: Mapping[str, DraftList] | None = None,
        separator: str | None = None,
    ) -> None:
        require_at_least(0, examples=examples)
        require_choice("example_method", example_method, METHODS)
        self._search = ExampleSearch(examples, example_method, LEAST_MATCH)
        if separator is not None and (examples or lexicon or drafts is not None):
            raise EbmtError("examples, lexicon and drafts are for a network with an encoder")
        self.model = model
        self.gradients = gradients
        # Hugging Face's trainers save a collator's `tokenizer` with the network.
        self.tokenizer = tokenizer
        self._cutter = Tokenizer(tokenizer)
        self.max_length = max_length or min(
            getattr(tokenizer, "model_max_length", _LONGEST), _LONGEST
        )
        self.prefix = prefix
        self.examples = examples
        self.separator = separator
        self.drafts = drafts
        self._lexicon = SubwordLexicon(self._cutter) if lexicon else None
        # A forked worker must not touch CUDA, not even to copy from it.
        is_forkable = model.device == torch.device("cpu") or gradients
        self._for_workers = model if is_forkable else copy.deepcopy(model).cpu()

    def __call__(self, rows: Sequence[Any]) -> dict[str, Tensor]:
        is_list = not isinstance(rows, str | Mapping)
        if is_list and all(isinstance(x, Mapping) and "input_ids" in x for x in rows) and rows:
            found = list(map(from_lists, rows))
        else:
            with self.model.lock.reading():
                found = self._rows(rows)
        # A decoder-only network goes on from the end of its prompt.
        on_left = self.separator is not None and "labels" not in found[0]
        batch = padded(found, self._cutter.pad, on_left)
        if "labels" in batch:
            batch[LABEL_COPY] = batch["labels"].clone()
        return batch

    def precompute(self, columns: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
        """For `Dataset.map(..., batched=True)`. The collator then only pads its rows."""
        if self.gradients:
            raise EbmtError("stored features have no gradients; leave out gradients=True")
        cells = zip(*columns.values(), strict=True)
        found = self._rows([dict(zip(columns, row, strict=True)) for row in cells])
        return {key: [row[key].tolist() for row in found] for key in found[0]}

    def _rows(self, rows: Sequence[Any]) -> list[FeatureRow]:
        if get_worker_info() is not None:
            if self.gradients:
                raise EbmtError("gradients cannot leave a worker process; use num_workers=0")
            self.model = self._for_workers
        items = [_cells(row, self.model) for row in rows]
        if isinstance(rows, str | Mapping) or set(map(len, items)) not in ({1}, {2}):
            raise EbmtError("pass a list of sources, or a list of (source, target) pairs")
        sides = list(zip(*items, strict=True))
        for side in sides:
            require_lines(side)
        find = self.model.engine.find
        is_training = len(sides) == 2
        features = SubwordFeatures(
            self.model.foundation,
            self._cutter,
            self.max_length,
            self.prefix,
            find(Collocations),
            find(Voice),
            find(Clauses),
            self._lexicon,
            bare_targets=self.separator is not None,
        )
        with torch.set_grad_enabled(self.gradients and torch.is_grad_enabled()):
            found = features(*sides)
            if self.examples:
                own = OwnPairs(self.model.foundation, items) if is_training else None
                found = features.with_examples(found, sides[0], self._search, own)
            if self.drafts is not None:
                found = list(map(features.with_drafts, found, self._drafts(sides[0], is_training)))
            return found if self.separator is None else list(map(self._as_one_text, found))

    def _drafts(self, sources: Sequence[str], is_training: bool) -> list[DraftList]:
        """A stored pair would find itself in the memory, so it is trained on a held-out list."""
        foundation = self.model.foundation
        known = self.drafts or {}
        stored = foundation.memory.find(list(map(foundation.source_language.clean, sources)))
        new = [x for x, own in zip(sources, stored, strict=True) if not (own and is_training)]
        lists = dict(zip(new, self.model.nbest(new, DRAFTS), strict=True))
        return [draft_list(lists[x]) if x in lists else known.get(x, ()) for x in sources]

    def _as_one_text(self, row: FeatureRow) -> FeatureRow:
        """The source, the separator and any target in a row. Only the target is to be learned."""
        own = {key: x for key, x in row.items() if key not in ("labels", "alignment")}
        own = extended(own, self._cutter.cut(self.separator or "", False, is_bare=True)[0])
        if "labels" not in row:
            return own
        answer = [*row["labels"].tolist(), self.tokenizer.eos_token_id]
        labels = row["labels"].new_tensor([NO_LABEL] * len(own["input_ids"]) + answer)
        return extended(own, answer) | {"labels": labels}
