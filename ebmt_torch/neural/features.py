"""Our features as padded tensors over a neural model's subwords."""

import copy
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.clauses.labels import tag_words
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.components.voice.evidence import plain_text
from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.io.formats.headings import side_columns
from ebmt_torch.models.pretrained.subwords import Pieces, Tokenizer, overlaps, projection
from ebmt_torch.models.tagging.crf import IGNORE
from ebmt_torch.neural.batches import OF_SOURCE, FeatureRow, extended, from_lists, padded, unpadded
from ebmt_torch.neural.parts import collocations_of
from ebmt_torch.neural.suggestions import MarkedPieces, SubwordLexicon, example_pieces
from ebmt_torch.ops.ragged import Ragged, length_mask, positions
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.messages.marks import size_of
from ebmt_torch.text.sentence import Sentence

_LONGEST = 1024  # subwords, for a tokeniser that names no limit


def _cells(row: Any, model: Translator) -> tuple[Any, ...]:
    """A source, and perhaps its target."""
    if not isinstance(row, Mapping):
        return (row,) if isinstance(row, str) else tuple(row)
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
    `examples` and `lexicon` ask for those features. For a decoder-only network, `separator` is
    the text between a source and its target.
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
        lexicon: bool = False,
        separator: str | None = None,
    ) -> None:
        require_at_least(0, examples=examples)
        if separator is not None and (examples or lexicon):
            raise EbmtError("examples and lexicon are for a network with an encoder")
        self.model, self.gradients = model, gradients
        # Hugging Face's trainers save a collator's `tokenizer` with the network.
        self.tokenizer, self._cutter = tokenizer, Tokenizer(tokenizer)
        self.max_length = max_length or min(
            getattr(tokenizer, "model_max_length", _LONGEST), _LONGEST
        )
        self.prefix, self.examples, self.separator = prefix, examples, separator
        self._lexicon = SubwordLexicon(self._cutter) if lexicon else None
        # A forked worker must not touch CUDA, not even to copy from it.
        is_forkable = model.device == torch.device("cpu") or gradients
        self._for_workers = model if is_forkable else copy.deepcopy(model).cpu()

    def __call__(self, rows: Sequence[Any]) -> dict[str, Tensor]:
        is_list = not isinstance(rows, str | Mapping)
        if is_list and all(isinstance(x, Mapping) and "input_ids" in x for x in rows) and rows:
            found = list(map(from_lists, rows))
        else:
            found = self._rows(rows)
        # A decoder-only network goes on from the end of its prompt.
        on_left = self.separator is not None and "labels" not in found[0]
        return padded(found, self._cutter.pad, on_left)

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
        with torch.set_grad_enabled(self.gradients and torch.is_grad_enabled()):
            found = self._features(*sides)
            if self.examples:
                shown = example_pieces(self.model, self._cutter, self.examples, *sides)
                found = list(map(self._with_examples, found, shown))
            return found if self.separator is None else list(map(self._as_one_text, found))

    def _with_examples(self, row: FeatureRow, examples: Sequence[MarkedPieces]) -> FeatureRow:
        row = row | {"example_marks": torch.full_like(row["input_ids"], OF_SOURCE)}
        for ids, marks in examples:
            if len(row["input_ids"]) + len(ids) <= self.max_length:
                row = extended(row, ids, marks)
        return row

    def _as_one_text(self, row: FeatureRow) -> FeatureRow:
        """The source, the separator and any target in a row. Only the target is to be learned."""
        own = {key: x for key, x in row.items() if key not in ("labels", "alignment")}
        own = extended(own, self._cutter.cut(self.separator or "", False, is_bare=True)[0])
        if "labels" not in row:
            return own
        answer = [*row["labels"].tolist(), self.tokenizer.eos_token_id]
        labels = row["labels"].new_tensor([IGNORE] * len(own["input_ids"]) + answer)
        return extended(own, answer) | {"labels": labels}

    def _cut(self, line: str, is_target: bool, language: Language) -> tuple[Pieces, Sentence]:
        """The prefix spells none of our words. What is too long loses the end of its text."""
        prefix = "" if is_target else self.prefix
        is_bare = is_target and self.separator is not None  # it goes on from its source
        ids, texts = self._cutter.cut(prefix + line, is_target, is_bare)
        sentence = language.tokenize(line)
        sizes = accumulate(size_of(text.replace("▁", "")) for text in texts)
        texts = [
            "" if prefix and size <= size_of(prefix) else x
            for x, size in zip(texts, sizes, strict=True)
        ]
        if (extra := len(ids) - self.max_length) > 0:
            end = max(at for at, text in enumerate(texts) if text) + 1
            kept = [word for at, word in overlaps(texts, sentence.surfaces) if at < end - extra]
            ids, texts = ids[: end - extra] + ids[end:], texts[: end - extra] + texts[end:]
            sentence = sentence[: max(kept, default=-1) + 1]
        return (ids, texts), sentence

    def _side(self, lines: Sequence[str], is_target: bool) -> tuple[Ragged, list[Sentence], Tensor]:
        model = self.model
        language = (
            model.foundation.target_language if is_target else model.foundation.source_language
        )
        cuts = [self._cut(line, is_target, language) for line in lines]
        pieces, sentences = [x for x, _ in cuts], [y for _, y in cuts]
        ids = Ragged.from_lists([row for row, _ in pieces], model.device)
        return ids, sentences, projection(pieces, sentences, model.weights.weight.detach())

    def _features(self, sources: Sequence[str], targets: Sequence[str] = ()) -> list[FeatureRow]:
        model = self.model
        ids, sentences, shares = self._side(sources, is_target=False)
        words = model.foundation.source_language.encode(sentences)
        batch = {
            "input_ids": ids.padded(self._cutter.pad),
            "attention_mask": length_mask(ids.lengths, shares.shape[1]).long(),
        }
        if collocations := collocations_of(model, "source"):
            strengths = collocations(words.padded(), words.lengths)
            batch["collocations"] = shares @ strengths @ shares.mT
        if (voice := model.engine.find(Voice)) and not voice.is_idle:
            batch["voice"] = voice.tagger(list(map(plain_text, sentences)))
        if (clauses := model.engine.find(Clauses)) and not clauses.is_idle:
            spans, probs = clauses.finder(list(map(tag_words, sentences)))
            place = positions(shares.shape[2], spans)
            covered = (spans[:, 1:2] <= place) & (place < spans[:, 2:])
            inside = segment_sum(covered * probs[:, None], spans[:, 0], len(sentences))
            batch["clauses"] = (shares * inside[:, None]).sum(2)
        if self._lexicon:
            batch["lexicon_ids"], batch["lexicon"] = self._lexicon(model.foundation, words, shares)
        sizes = [0] * len(sources)
        if targets:
            labels, translations, target_shares = self._side(targets, is_target=True)
            stems = model.foundation.stems(
                words, model.foundation.target_language.encode(translations)
            )
            links = model.foundation.aligner.posteriors(*stems)[0]
            batch["labels"] = labels.padded(IGNORE)
            # A word's probability is spread over its subwords, so that rows still sum to 1 at most.
            spread = shares / shares.sum(1, keepdim=True).clamp(min=1e-6)
            batch["alignment"] = target_shares @ links.mT @ spread.mT
            sizes = labels.lengths.tolist()
        lengths = enumerate(zip(ids.lengths.tolist(), sizes, strict=True))
        return [unpadded(batch, at, *own) for at, own in lengths]
