"""The slow, good clause tagger that labels text: a pretrained encoder, trained on a treebank."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.clauses.character_tags import (
    TAG_COUNT,
    clause_crf,
    constrained,
)
from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder
from ebmt_torch.ops.optimize import descend, shuffled_batches
from ebmt_torch.ops.ragged import Ragged, buckets, length_mask
from ebmt_torch.progress import track
from ebmt_torch.text.sentence import Sentence
from recipes.clause_analyses import Analysis, SyntaxHeads, Treebank, padded

_CLAUSE_WEIGHT = 3.0  # of the clauses' loss, beside that of the syntax
_CHARACTERS_PER_STEP = 400  # of training the heads
_CHARACTERS_PER_BATCH = 4096  # of labelling
_HEAD_RATE = 1e-3


class Teacher(nn.Module):
    def __init__(self, config: EncoderConfig, treebank: Treebank) -> None:
        super().__init__()
        self.encoder = TextEncoder(config)
        self.encoder.prepare()
        width = self._states(["的"]).shape[2]
        self.emissions = nn.Linear(width, TAG_COUNT)
        self.crf = clause_crf()
        self.syntax = SyntaxHeads(width, treebank)

    def _states(self, texts: Sequence[str]) -> Tensor:
        """[B, T, width]"""
        sentences = [Sentence(list(text), list(text), [False] * len(text)) for text in texts]
        states: Ragged = self.encoder(sentences)
        return states.padded_vectors()

    def _loss(self, analyses: Sequence[Analysis]) -> Tensor:
        texts = [analysis.text for analysis in analyses]
        states = self._states(texts)
        emissions = constrained(self.emissions(states), texts)
        tags = padded([analysis.clause for analysis in analyses], states)
        clause_loss = self.crf.forward(emissions, tags, reduction="sum")
        total = _CLAUSE_WEIGHT * clause_loss + self.syntax.loss(states, analyses)
        return total / _CHARACTERS_PER_STEP

    def fit(self, analyses: Sequence[Analysis]) -> None:
        """First the heads alone, so that their random start does not spoil the encoder."""

        def loss(rows: list[int]) -> Tensor:
            return self._loss([analyses[row] for row in rows])

        sizes = [len(analysis.text) for analysis in analyses]
        heads = list(self.parameters())
        steps = shuffled_batches(torch.tensor(sizes), _CHARACTERS_PER_STEP, epochs=1)
        descend([(heads, _HEAD_RATE)], steps, loss, "Training the teacher's heads")
        self.encoder.train_through(sizes, loss, heads)

    @torch.no_grad()
    def label(self, texts: Sequence[str]) -> Iterator[Analysis]:
        """The analyses of the texts, in order of length."""
        all_lengths = torch.tensor([len(text) for text in texts])
        for rows in track(buckets(all_lengths, _CHARACTERS_PER_BATCH, 1), "Labelling text"):
            batch = [texts[row] for row in rows.tolist()]
            states = self._states(batch)
            lengths = all_lengths[rows].to(states.device)
            emissions = constrained(self.emissions(states), batch)
            labels = {"clause": self.crf.decode(emissions, length_mask(lengths, states.shape[1]))}
            for field, logits in self.syntax(states, lengths).items():
                labels[field] = logits.argmax(2)
            for row, text in enumerate(batch):
                fields = {name: table[row, : len(text)].tolist() for name, table in labels.items()}
                yield Analysis(text, **fields)
