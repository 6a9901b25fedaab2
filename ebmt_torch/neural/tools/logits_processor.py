"""Guiding a neural decoder by pieces of retrieved examples (after Zhang et al., 2018)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.pretrained.subwords import Tokenizer
from ebmt_torch.neural.backbone.conventions import T5_PREFIX
from ebmt_torch.neural.evidence.examples import fetch_examples
from ebmt_torch.neural.evidence.subword_features import example_subwords
from ebmt_torch.neural.evidence.votes import ORDERS, NgramVotes, Voters
from ebmt_torch.neural.tools.collocation_loss import SubwordCollocates
from ebmt_torch.neural.tools.parts import example_search
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines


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
        self.model = model
        self.tokenizer = Tokenizer(tokenizer)
        self.example_weight = example_weight
        self.collocation_weight = collocation_weight
        self._search = replace(example_search(model, examples, method), are_distinct=False)
        self._collocates = SubwordCollocates(model, self.tokenizer)
        self._sources: Sequence[str] = ()
        self._votes: NgramVotes | None = None
        self._width = -1
        self._start = 0

    @torch.no_grad()
    def prepare(self, sources: Sequence[str]) -> "ExampleLogitsProcessor":
        require_lines(sources)
        foundation = self.model.foundation
        self._sources = [T5_PREFIX.sub("", line) for line in sources]
        self._votes = None
        self._width = -1
        examples = fetch_examples(
            foundation, foundation.encode_sources(self._sources), self._search
        )
        if len(examples):
            ids, is_stale = zip(*example_subwords(examples, self.tokenizer), strict=True)
            texts, stale = (Ragged.from_lists(rows, foundation.device) for rows in (ids, is_stale))
            similarity = examples.pairs.similarity
            weights = torch.stack([torch.zeros_like(similarity), similarity], 1)
            voters = Voters(texts, examples.pairs.sentence, weights, stale.values == 0)
            self._votes = NgramVotes(voters, len(sources))
        return self

    def _is_prompt(self, input_ids: Tensor) -> bool:
        """A decoder-only network's first input holds the source; another's is a forced start."""
        rows = input_ids[:: len(input_ids) // len(self._sources)].tolist()
        pairs = zip(self._sources, map(self.tokenizer.text, rows), strict=True)
        return any(x.strip() and "".join(x.split()) in "".join(y.split()) for x, y in pairs)

    def _rewards(self, written: Tensor, rewards: Tensor) -> Tensor:
        """Fills in `rewards` [R, V], for the rows that have written these subwords [R, T]."""
        if self._votes is None:
            return rewards
        sentence = positions(len(written), written) // (len(written) // len(self._sources))
        tokens = take(self._votes.tokens, sentence)  # [R, C], padded with -1
        lengths = torch.full_like(sentence, written.shape[1])
        votes = self._votes(sentence, written, lengths, tokens).unflatten(2, (ORDERS, 2))
        pieces = votes[:, :, : written.shape[1] + 1, 1].sum(2)  # none reaches before the start
        return rewards.scatter_add_(1, tokens.clamp(min=0), pieces * (tokens >= 0))

    @torch.no_grad()
    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not self._sources or len(input_ids) % len(self._sources):
            raise EbmtError("call prepare(sources) with the sources of this batch first")
        if input_ids.shape[1] != self._width + 1:  # a first step
            self._start = input_ids.shape[1] if self._is_prompt(input_ids) else 1
        self._width = input_ids.shape[1]
        written = input_ids[:, self._start :].to(self.model.device)
        rewards = self._rewards(written, self.model.weights.weight.new_zeros(scores.shape))
        seen = torch.zeros_like(rewards).scatter_(1, written, 1)
        closeness = self._collocates.forward(seen)
        bonus = self.example_weight * rewards + self.collocation_weight * closeness
        # Rewarding a subword twice would make loops pay.
        return scores + (bonus * (1 - seen)).to(scores)
