"""Guiding a neural decoder by pieces of retrieved examples (after Zhang et al., 2018).

Hugging Face's `generate` calls a *logits processor* at each step, to change the scores of the next
subword. So this needs no training, and no change to the network.

An *example* is a stored sentence pair whose source is like the input. A *piece* is an n-gram of its
translation in which no word is *stale*, that is, translates a word which the input lacks. Take the
input "We need tea", and the example "We need milk / Wir brauchen Milch" with the similarity 2/3.
"Milch" is stale. After "Wir", the subword "brauchen" completes the pieces "brauchen" and "Wir
brauchen", and so gains `example_weight` times 2/3 for each.

`NgramVotes` is the table in which the pieces are looked up, and its `Voters` are the examples'
translations. `SubwordCollocates` gives the *collocation strength* of two words, which says how much
they tend to occur together.
"""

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

    A piece is an n-gram of an example's translation that translates no word which the input lacks.
    For each piece that a subword completes, it gains the similarity of the nearest example with it.
    It also gains its collocation strength with the subwords that have been written. A subword that
    has itself been written gains nothing.

    `generate` calls it with the ids so far [rows, T] and the scores [rows, V], where each source
    has the same number of rows.

    >>> import ebmt_torch
    >>> from transformers import ByT5Tokenizer
    >>> pairs = [("I have cats", "Ich habe Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> tokenizer = ByT5Tokenizer()
    >>> guide = ExampleLogitsProcessor(model, tokenizer).prepare(["We need milk today"])
    >>> written = [tokenizer.pad_token_id, *tokenizer.encode("Wi", add_special_tokens=False)]
    >>> scores = guide(torch.tensor([written]), torch.zeros(1, 384))
    >>> tokenizer.decode(scores.argmax(1))
    'r'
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
        self._width = -1  # of the ids at the latest step, by which a new `generate` is noticed
        self._start = 0  # the column of the ids at which the translation begins

    @torch.no_grad()
    def prepare(self, sources: Sequence[str]) -> "ExampleLogitsProcessor":
        """Fetch the examples of the batch that is to be translated next, and return itself."""
        require_lines(sources)
        foundation = self.model.foundation
        self._sources = [T5_PREFIX.sub("", line) for line in sources]
        self._votes = None
        self._width = -1
        inputs = foundation.encode_sources(self._sources)
        examples = fetch_examples(foundation, inputs, self._search)
        if len(examples):
            subwords = example_subwords(examples, self.tokenizer)
            texts = Ragged.from_lists([ids for ids, _ in subwords], foundation.device)
            stale = Ragged.from_lists([is_stale for _, is_stale in subwords], foundation.device)
            similarity = examples.pairs.similarity
            # A voter's first weight is for an entry of an n-best list, and there are none here.
            weights = torch.stack([torch.zeros_like(similarity), similarity], 1)
            voters = Voters(texts, examples.pairs.sentence, weights, stale.values == 0)
            self._votes = NgramVotes(voters, len(sources))
        return self

    def _is_prompt(self, input_ids: Tensor) -> bool:
        """Whether the ids of a first step hold the source, as a decoder-only network's do."""
        beams = len(input_ids) // len(self._sources)
        for source, ids in zip(self._sources, input_ids[::beams].tolist(), strict=True):
            bare_source = "".join(source.split())
            bare_text = "".join(self.tokenizer.text(ids).split())
            if bare_source and bare_source in bare_text:
                return True
        return False

    def _rewards(self, written: Tensor, rewards: Tensor) -> Tensor:
        """Fills in `rewards` [R, V], for the rows that have written these subwords [R, T]."""
        if self._votes is None:
            return rewards
        beams = len(written) // len(self._sources)
        sentence = positions(len(written), written) // beams
        tokens = take(self._votes.tokens, sentence)  # [R, C], padded with -1
        lengths = torch.full_like(sentence, written.shape[1])
        votes = self._votes(sentence, written, lengths, tokens).unflatten(2, (ORDERS, 2))
        longest = written.shape[1] + 1  # no piece reaches back before the start
        pieces = votes[:, :, :longest, 1].sum(2)  # the second kind of vote is that for a piece
        return rewards.scatter_add_(1, tokens.clamp(min=0), pieces * (tokens >= 0))

    @torch.no_grad()
    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if not self._sources or len(input_ids) % len(self._sources):
            raise EbmtError("call prepare(sources) with the sources of this batch first")
        if input_ids.shape[1] != self._width + 1:  # a first step
            self._start = input_ids.shape[1] if self._is_prompt(input_ids) else 1
        self._width = input_ids.shape[1]
        written = input_ids[:, self._start :].to(self.model.device)
        zeros = self.model.weights.weight.new_zeros(scores.shape)
        rewards = self._rewards(written, zeros)
        seen = torch.zeros_like(rewards).scatter_(1, written, 1)  # 1 for each written subword
        closeness = self._collocates.forward(seen)
        bonus = self.example_weight * rewards + self.collocation_weight * closeness
        # Rewarding a subword twice would make loops pay.
        return scores + (bonus * (1 - seen)).to(scores)
