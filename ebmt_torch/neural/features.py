"""Our features as padded tensors over a neural model's subwords."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.components.clauses.labels import tag_words
from ebmt_torch.components.voice.evidence import plain_text
from ebmt_torch.errors import EbmtError
from ebmt_torch.models.tagging.crf import IGNORE
from ebmt_torch.neural.parts import active_component, collocations_of
from ebmt_torch.neural.subwords import Tokenizer, projection
from ebmt_torch.ops.ragged import Ragged, length_mask, positions
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.sentence import Sentence


class FeatureCollator:
    """A `collate_fn` for sources, or for pairs of source and target.

    It gives each feature that `model` has. With `gradients`, they stay tied to its parameters.
    """

    def __init__(self, model: Translator, tokenizer: Any, gradients: bool = False) -> None:
        self.model, self.tokenizer, self.gradients = model, Tokenizer(tokenizer), gradients

    def __call__(self, rows: Sequence[str] | Sequence[Sequence[str]]) -> dict[str, Tensor]:
        items = [(row,) if isinstance(row, str) else tuple(row) for row in rows]
        if isinstance(rows, str) or set(map(len, items)) not in ({1}, {2}):
            raise EbmtError("pass a list of sources, or a list of (source, target) pairs")
        sides = list(zip(*items, strict=True))
        for side in sides:
            require_lines(side)
        with torch.set_grad_enabled(self.gradients and torch.is_grad_enabled()):
            return self._features(*sides)

    def _side(self, lines: Sequence[str], is_target: bool) -> tuple[Ragged, list[Sentence], Tensor]:
        model = self.model
        language = (
            model.foundation.target_language if is_target else model.foundation.source_language
        )
        pieces = [self.tokenizer.cut(line, is_target) for line in lines]
        sentences = list(map(language.tokenize, lines))
        ids = Ragged.from_lists([row for row, _ in pieces], model.device)
        return ids, sentences, projection(pieces, sentences, model.weights.weight.detach())

    def _features(self, sources: Sequence[str], targets: Sequence[str] = ()) -> dict[str, Tensor]:
        model = self.model
        ids, sentences, shares = self._side(sources, is_target=False)
        words = model.foundation.source_language.encode(sentences)
        batch = {
            "input_ids": ids.padded(self.tokenizer.pad),
            "attention_mask": length_mask(ids.lengths, shares.shape[1]).long(),
        }
        if collocations := collocations_of(model, "source"):
            strengths = collocations(words.padded(), words.lengths)
            batch["collocations"] = shares @ strengths @ shares.mT
        if voice := active_component(model, "voice"):
            batch["voice"] = voice.tagger(list(map(plain_text, sentences)))
        if clauses := active_component(model, "clauses"):
            spans, chances = clauses.finder(list(map(tag_words, sentences)))
            place = positions(shares.shape[2], spans)
            covered = (spans[:, 1:2] <= place) & (place < spans[:, 2:])
            inside = segment_sum(covered * chances[:, None], spans[:, 0], len(sentences))
            batch["clauses"] = (shares * inside[:, None]).sum(2)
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
        return batch
