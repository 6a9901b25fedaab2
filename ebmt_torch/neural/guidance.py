"""Guiding a neural decoder by pieces of retrieved examples (after Zhang et al., 2018)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.components.network.suggestions import example_subwords
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.models.pretrained.conventions import T5_PREFIX
from ebmt_torch.models.pretrained.subwords import Tokenizer
from ebmt_torch.neural.collocation_loss import SubwordCollocates
from ebmt_torch.neural.parts import find_examples
from ebmt_torch.ops.hashing import extend_hash
from ebmt_torch.ops.ragged import positions, take, where_true
from ebmt_torch.ops.segments import best_per_key, equal_ranges
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines

_LONGEST_PIECE = 4  # subwords


class ExampleLogitsProcessor:
    """For `generate`, greedy or beam. Call `prepare` with each batch's sources first.

    A piece is an n-gram of an example's translation, none of whose words translates a mismatch.
    A subword that completes pieces gains the similarity of the nearest example with each.
    """

    def __init__(
        self,
        model: Translator,
        tokenizer: Any,
        example_weight: float = 0.6,
        collocation_weight: float = 0.5,
        examples: int = 10,
        method: str = "edit",
    ) -> None:
        require_choice("method", method, METHODS)
        self.method = method
        self.model, self.tokenizer, self.examples = model, Tokenizer(tokenizer), examples
        self.example_weight, self.collocation_weight = example_weight, collocation_weight
        self._collocates = SubwordCollocates(model, self.tokenizer)
        self._sources: Sequence[str] = ()
        self._width, self._start = -1, 0

    @torch.no_grad()
    def prepare(self, sources: Sequence[str]) -> "ExampleLogitsProcessor":
        require_lines(sources)
        model = self.model
        sources = [T5_PREFIX.sub("", line) for line in sources]
        inputs = model.foundation.encode_sources(sources)
        pairs = find_examples(model, inputs, self.examples, self.method)
        tables = [(pairs.sentence[:0], pairs.sentence[:0], pairs.similarity[:0])]
        if len(pairs):
            comparison = Comparison.of(inputs, pairs, model.foundation.examples)
            ids, sound = example_subwords(model.foundation, self.tokenizer, comparison)
            context = take(pairs.sentence, ids.owner) + 1
            similarity, usable = take(pairs.similarity, ids.owner), sound
            for back in range(1, _LONGEST_PIECE + 1):
                at = where_true(usable)
                at = at[best_per_key(similarity[at], extend_hash(context, ids.values)[at])[0]]
                tables.append((context[at], ids.values[at], similarity[at]))
                context = extend_hash(context, ids.values.roll(back))
                usable = usable & sound.roll(back) & (ids.rank >= back)
        contexts, subwords, rewards = map(torch.cat, zip(*tables, strict=True))
        order = contexts.argsort(stable=True)
        self._pieces = contexts[order], subwords[order], rewards[order]
        self._sources, self._width = sources, -1
        return self

    def _is_prompt(self, input_ids: Tensor) -> bool:
        """A decoder-only network's first input holds the source; another's is a forced start."""
        rows = input_ids[:: len(input_ids) // len(self._sources)].tolist()
        pairs = zip(self._sources, map(self.tokenizer.text, rows), strict=True)
        return any(x.strip() and "".join(x.split()) in "".join(y.split()) for x, y in pairs)

    @torch.no_grad()
    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not self._sources or len(input_ids) % len(self._sources):
            raise EbmtError("call prepare(sources) with the sources of this batch first")
        contexts, subwords, rewards = self._pieces
        if input_ids.shape[1] != self._width + 1:  # a first step
            self._start = input_ids.shape[1] if self._is_prompt(input_ids) else 1
        self._width = input_ids.shape[1]
        written = input_ids[:, self._start - 1 :].to(contexts.device)
        context = positions(len(written), written) // (len(written) // len(self._sources)) + 1
        bonus = rewards.new_zeros(scores.shape)
        for back in range(1, min(_LONGEST_PIECE, written.shape[1]) + 1):
            row, piece = equal_ranges(contexts, context)
            bonus.index_put_((row, take(subwords, piece)), take(rewards, piece), accumulate=True)
            context = extend_hash(context, written[:, -back])
        seen = torch.zeros_like(bonus).scatter_(1, written[:, 1:], 1)
        closeness = self._collocates.forward(seen)
        bonus = self.example_weight * bonus + self.collocation_weight * closeness
        # Rewarding a subword twice would make loops pay.
        return scores + (bonus * (1 - seen)).to(scores)
