"""Our features as padded tensors over a neural model's subwords, for a user's own training.

A *collator* turns some rows of a data set into a batch. Ours takes text, cuts it with the user's
tokeniser, and adds *features*: tensors of what a trained `Translator` knows of that text. They say
which words tend to occur together (`collocations`), which translate each other (`alignment`), and
for some languages what is passive or in a relative clause. Three more can be asked for:

- `examples`: the stored translations of similar sources, which are put after the source.
- `lexicon`: the likely translations of each source subword.
- `drafts`: the translator's own n-best list. It would simply look up a pair that it has stored in
  its *memory*, so such a pair needs a *held-out* list, from a system that was built without it.

`SubwordFeatures` computes a `FeatureRow`, a dict of tensors, for each sentence, and `padded` stacks
those. A network reads them after `add_features`. `modules/batches.py` lists all the keys.
"""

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
    """The source of one row of a data set, and its target if it has one."""
    if isinstance(row, str):
        return (row,)
    if not isinstance(row, Mapping):
        return tuple(row)
    if not row:
        raise EbmtError("a row has no columns; give Trainer remove_unused_columns=False")
    if isinstance(row.get("translation"), Mapping):  # as in {"translation": {"en": ..., "de": ...}}
        row = row["translation"]
    codes = (model.text.source.full_code, model.text.target.full_code)
    names = [name for name in row if isinstance(row[name], str)]
    source, target = side_columns([str(name) for name in names], codes)
    is_unclear = target is None and len(names) > 1 and "id" not in row
    if source is None or source == target or is_unclear:
        listed = ", ".join(str(name) for name in row)
        raise EbmtError(
            f"a row has the columns {listed}; name them source and target, or "
            f"{codes[0]} and {codes[1]}"
        )
    if target is None:
        return (row[names[source]],)
    return (row[names[source]], row[names[target]])


def _are_precomputed(rows: Sequence[Any]) -> bool:
    """Whether these rows come from `FeatureCollator.precompute`, and so need only padding."""
    if isinstance(rows, str | Mapping):
        return False
    return all(isinstance(row, Mapping) and "input_ids" in row for row in rows) and bool(rows)


class FeatureCollator:
    """A `collate_fn` for sources, or for pairs or dict rows of source and target.

    It gives each feature that `model` has. With `gradients`, they stay tied to its parameters.
    `examples` and `lexicon` ask for those features, and `drafts=held_out_drafts(model)` for the
    drafts. For a decoder-only network, `separator` is the text between a source and its target.

    A batch has `input_ids` and `attention_mask` [B, S], `labels` [B, T] if there are targets, and
    features such as `collocations` [B, S, S] and `alignment` [B, T, S].

    >>> import ebmt_torch
    >>> from transformers import ByT5Tokenizer
    >>> pairs = [("I have cats", "Ich habe Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> batch = FeatureCollator(model, ByT5Tokenizer())(pairs)
    >>> batch["input_ids"].shape, batch["alignment"].shape
    (torch.Size([2, 13]), torch.Size([2, 19, 13]))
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
        if not max_length:
            max_length = min(getattr(tokenizer, "model_max_length", _LONGEST), _LONGEST)
        self.max_length = max_length
        self.prefix = prefix
        self.examples = examples
        self.separator = separator
        self.drafts = drafts
        self._lexicon = SubwordLexicon(self._cutter) if lexicon else None
        # A forked worker must not touch CUDA, not even to copy from it.
        is_forkable = model.device == torch.device("cpu") or gradients
        self._for_workers = model if is_forkable else copy.deepcopy(model).cpu()

    def __call__(self, rows: Sequence[Any]) -> dict[str, Tensor]:
        if _are_precomputed(rows):
            feature_rows = [from_lists(row) for row in rows]
        else:
            with self.model.lock.reading():
                feature_rows = self._rows(rows)
        # A decoder-only network goes on from the end of its prompt.
        on_left = self.separator is not None and "labels" not in feature_rows[0]
        batch = padded(feature_rows, self._cutter.pad, on_left)
        if "labels" in batch:
            batch[LABEL_COPY] = batch["labels"].clone()
        return batch

    def precompute(self, columns: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
        """For `Dataset.map(..., batched=True)`. The collator then only pads its rows."""
        if self.gradients:
            raise EbmtError("stored features have no gradients; leave out gradients=True")
        rows = []
        for cells in zip(*columns.values(), strict=True):  # one from each column
            rows.append(dict(zip(columns, cells, strict=True)))
        feature_rows = self._rows(rows)
        feature_columns = {}
        for key in feature_rows[0]:
            feature_columns[key] = [row[key].tolist() for row in feature_rows]
        return feature_columns

    def _rows(self, rows: Sequence[Any]) -> list[FeatureRow]:
        """The features of each row of text, without padding."""
        if get_worker_info() is not None:
            if self.gradients:
                raise EbmtError("gradients cannot leave a worker process; use num_workers=0")
            self.model = self._for_workers
        items = [_cells(row, self.model) for row in rows]
        sizes = {len(item) for item in items}
        if isinstance(rows, str | Mapping) or sizes not in ({1}, {2}):
            raise EbmtError("pass a list of sources, or a list of (source, target) pairs")
        is_training = sizes == {2}
        sources = tuple(item[0] for item in items)
        targets = tuple(item[1] for item in items) if is_training else ()
        require_lines(sources)
        require_lines(targets)

        engine = self.model.engine
        features = SubwordFeatures(
            self.model.foundation,
            self._cutter,
            self.max_length,
            self.prefix,
            engine.find(Collocations),
            engine.find(Voice),
            engine.find(Clauses),
            self._lexicon,
            bare_targets=self.separator is not None,
        )
        with torch.set_grad_enabled(self.gradients and torch.is_grad_enabled()):
            feature_rows = features(sources, targets)
            if self.examples:
                own_pairs = OwnPairs(self.model.foundation, items) if is_training else None
                feature_rows = features.with_examples(
                    feature_rows, sources, self._search, own_pairs
                )
            if self.drafts is not None:
                pairs = zip(feature_rows, self._drafts(sources, is_training), strict=True)
                feature_rows = [features.with_drafts(row, drafts) for row, drafts in pairs]
            if self.separator is not None:
                feature_rows = [self._as_one_text(row) for row in feature_rows]
        return feature_rows

    def _drafts(self, sources: Sequence[str], is_training: bool) -> list[DraftList]:
        """The model's best translations of each source.

        A stored pair would find itself in the memory, so it is trained on its held-out list.
        """
        foundation = self.model.foundation
        held_out = self.drafts or {}
        cleaned = [foundation.source_language.clean(source) for source in sources]
        to_translate = []
        for source, stored in zip(sources, foundation.memory.find(cleaned), strict=True):
            if stored is None or not is_training:
                to_translate.append(source)
        nbest = dict(zip(to_translate, self.model.nbest(to_translate, DRAFTS), strict=True))
        drafts = []
        for source in sources:
            if source in nbest:
                drafts.append(draft_list(nbest[source]))
            else:
                drafts.append(held_out.get(source, ()))
        return drafts

    def _as_one_text(self, row: FeatureRow) -> FeatureRow:
        """Join the source, the separator and any target. Only the target is to be learned."""
        source = {key: value for key, value in row.items() if key not in ("labels", "alignment")}
        separator, _ = self._cutter.cut(self.separator or "", is_target=False, is_bare=True)
        prompt = extended(source, separator)
        if "labels" not in row:
            return prompt
        answer = [*row["labels"].tolist(), self.tokenizer.eos_token_id]
        labels = row["labels"].new_tensor([NO_LABEL] * len(prompt["input_ids"]) + answer)
        return extended(prompt, answer) | {"labels": labels}
