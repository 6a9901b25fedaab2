"""Target collocations between the subwords of a decoder's output."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.models.pretrained.subwords import Tokenizer
from ebmt_torch.neural.tools.parts import collocations_of
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import Ragged, expand, take
from ebmt_torch.ops.semiring import precise
from ebmt_torch.systems.translator import Translator

_LEAST_STRENGTH = 0.005  # weaker collocations are many, and would add little


class SubwordCollocates(nn.Module):
    """The sparse matrix r between subwords that each spell a whole word."""

    @torch.no_grad()
    def __init__(self, model: Translator, tokenizer: Tokenizer) -> None:
        super().__init__()
        with model.device:
            table = collocations_of(model, "target") or CollocationModel()
        word = table.offsets.new_tensor(tokenizer.words(model.foundation.target_language))
        rows = table.rows_of(word)
        rows = rows.filter(table.log_strength[rows.values].exp() >= _LEAST_STRENGTH)
        ordered, order = word.sort(stable=True)
        spellers = Ragged.from_owners(
            order, ordered, len(model.foundation.target_language.vocabulary)
        )
        partners = spellers[unpack(table.pairs.keys[rows.values])[1]]
        pair = expand(partners.lengths)[0]
        self.partners: Tensor = nn.Buffer(partners.values)
        self.offsets: Tensor = nn.Buffer(take(partners.offsets, rows.offsets))
        self.strengths: Tensor = nn.Buffer(table.log_strength[take(rows.values, pair)].exp())

    def forward(self, amounts: Tensor) -> Tensor:
        """[N, V]: each subword's r with the subwords in `amounts` [N, V], summed by amount."""
        extra = amounts.shape[1] - (len(self.offsets) - 1)  # networks often pad their vocabulary
        with torch.autocast(amounts.device.type, enabled=False):
            sums = embedding_bag(
                self.partners,
                pad(amounts, (0, -extra)).T.contiguous(),
                self.offsets[:-1],
                mode="sum",
                per_sample_weights=self.strengths.to(amounts.dtype),
            )
        return pad(sums.T, (0, extra))


class CollocationLoss(nn.Module):
    """Minus the expected collocation strength between two positions of a decoder's output."""

    def __init__(self, model: Translator, tokenizer: Any) -> None:
        super().__init__()
        if not collocations_of(model, "target"):
            raise EbmtError("this model has no target collocations; use model=hybrid or model=word")
        self.collocates = SubwordCollocates(model, Tokenizer(tokenizer))

    def forward(self, logits: Tensor, mask: Tensor) -> Tensor:
        """For logits [B, T, V] and a mask [B, T]: the mean over all pairs of real positions."""
        if logits.dim() != 3 or logits.shape[:2] != mask.shape:
            raise EbmtError(f"logits are {list(logits.shape)}, but the mask is {list(mask.shape)}")
        mask = mask.bool()
        probs = precise(logits).masked_fill(~mask[:, :, None], 0).softmax(2) * mask[:, :, None]
        others = probs.sum(1, keepdim=True) - probs
        total: Tensor = (probs[mask] * self.collocates(others[mask])).sum()
        lengths = mask.sum(1)
        return -total / (lengths * (lengths - 1)).sum().clamp(min=1)
