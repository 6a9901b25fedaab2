"""A loss that rewards a decoder for writing words that go together.

Two words are *collocates* if they tend to occur together, and r, from 0 to 1, is the strength of
that. A trained `Translator` knows r between words, so it applies only to subwords that spell a
whole word. If one position gives "strong" the probability 0.5, another gives "tea" 0.4, and their r
is 0.1, then these two words add 0.5 * 0.4 * 0.1 to the expected strength of the two positions. The
loss is minus the mean of that over all pairs of positions.

A `Ragged` holds rows of unequal length end to end in `values`, with their starts in `offsets`.
`unpack` splits a key of the translator's table into its two words. V is the number of subwords.
"""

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
    """The sparse matrix r between subwords that each spell a whole word.

    Subword s has the collocates partners[offsets[s]:offsets[s + 1]], with those `strengths`.
    """

    @torch.no_grad()
    def __init__(self, model: Translator, tokenizer: Tokenizer) -> None:
        super().__init__()
        language = model.foundation.target_language
        table = collocations_of(model, "target")
        if table is None:
            with model.device:
                table = CollocationModel()  # an empty one
        word_of_subword = table.offsets.new_tensor(tokenizer.words(language))
        # For each subword: the table's entries for its word, each of which names one collocate.
        entries = table.rows_of(word_of_subword)
        entries = entries.filter(table.log_strength[entries.values].exp() >= _LEAST_STRENGTH)
        _, collocate = unpack(table.pairs.keys[entries.values])

        # Several subwords may spell one word, as ▁The and ▁the do.
        words, subwords = word_of_subword.sort(stable=True)
        subwords_of_word = Ragged.from_owners(subwords, words, len(language.vocabulary))
        partners = subwords_of_word[collocate]  # a row for each entry
        entry_of_partner, _ = expand(partners.lengths)
        log_strengths = table.log_strength[take(entries.values, entry_of_partner)]
        self.partners: Tensor = nn.Buffer(partners.values)
        self.offsets: Tensor = nn.Buffer(take(partners.offsets, entries.offsets))
        self.strengths: Tensor = nn.Buffer(log_strengths.exp())

    def forward(self, amounts: Tensor) -> Tensor:
        """[N, V]: for each subword s, the sum over all subwords t of r(s, t) * amounts[n, t]."""
        extra = amounts.shape[1] - (len(self.offsets) - 1)  # networks often pad their vocabulary
        # `embedding_bag` is a sparse matrix product here: r [V, V] times the amounts [V, N].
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
    """Minus the expected collocation strength between two positions of a decoder's output.

    Added to a network's loss, it rewards outputs whose words go together. Call it with the logits
    [B, T, V], and a mask [B, T] of the real positions.

    >>> import ebmt_torch
    >>> from transformers import ByT5Tokenizer
    >>> pairs = [("I have cats", "Ich habe Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> loss = CollocationLoss(model, ByT5Tokenizer())
    >>> logits = torch.randn(2, 5, 384, requires_grad=True)
    >>> loss(logits, torch.ones(2, 5)).backward()
    """

    def __init__(self, model: Translator, tokenizer: Any) -> None:
        super().__init__()
        if collocations_of(model, "target") is None:
            raise EbmtError("this model has no target collocations; use model=hybrid or model=word")
        self.collocates = SubwordCollocates(model, Tokenizer(tokenizer))

    def forward(self, logits: Tensor, mask: Tensor) -> Tensor:
        """For logits [B, T, V] and a mask [B, T]: the mean over all pairs of real positions."""
        if logits.dim() != 3 or logits.shape[:2] != mask.shape:
            raise EbmtError(f"logits are {list(logits.shape)}, but the mask is {list(mask.shape)}")
        mask = mask.bool()
        is_real = mask[:, :, None]
        probs = precise(logits).masked_fill(~is_real, 0).softmax(2) * is_real
        others = probs.sum(1, keepdim=True) - probs  # each subword's expected uses elsewhere
        total: Tensor = (probs[mask] * self.collocates(others[mask])).sum()
        lengths = mask.sum(1)
        pair_count = (lengths * (lengths - 1)).sum()
        return -total / pair_count.clamp(min=1)
