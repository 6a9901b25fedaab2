"""The clause CRF over a pretrained encoder.

The CRF tags each word as being inside or outside a Chinese relative clause. A `Reader`, which is a
BiLSTM, turns the encoder's vectors, or *states*, and the parts of speech into *emissions*: the
score of each tag for each word. It first learns from states that are computed once and cached. Then
the encoder learns too, if its settings say so.

A *chain* is a row of words that is tagged as one. A *stage* is a step of training whose result is
cached. A `Ragged` is a flat tensor of `values` that is cut into rows, here one for each chain.
Shapes: B chains of up to T words.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.clauses.marks import Token, readable
from ebmt_torch.components.encoding import cached_states
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.models.tagging.crf import CRF, IGNORE
from ebmt_torch.models.tagging.reader import Reader
from ebmt_torch.ops.optimize import descend, shuffled_batches
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.keys import feature_keys
from ebmt_torch.text.sentence import Sentence

_EPOCHS = 8  # of training the reader on frozen states
_WORDS_PER_STEP = 600  # of the optimiser
_RATE = 3e-3  # the peak learning rate of the reader and the CRF
_LEAST_STEPS = 60  # a small corpus gets more epochs, to make up this many
_SCALED_TOKENS = 20_000  # enough to measure the mean and spread of the states
_LOSS_SCALE = 60  # divides the loss, and so decides which gradients are clipped

Chains = Sequence[Sequence[Token]]  # rows of words with their parts of speech


def _sentences(chains: Chains) -> list[Sentence]:
    """The chains as the encoder takes them."""
    sentences = []
    for tokens in chains:
        sentences.append(Sentence.of_words([readable(word) for word, _ in tokens]))
    return sentences


class EncodedCrf(nn.Module):
    """A BiLSTM-CRF that tags words from the states of a pretrained encoder."""

    def __init__(self, encoder: TextEncoder, crf: CRF) -> None:
        super().__init__()
        self.encoder = encoder
        self.crf = crf
        self.reader = Reader(len(crf.transitions))

    @property
    def config(self) -> object:
        """The encoder's training settings, so that a cached result is redone when they change."""
        return self.encoder.schedule

    def _pos_keys(self, chains: Chains) -> Ragged:
        """A row for each chain, with the key of each word's part of speech."""
        rows = []
        for tokens in chains:
            rows.append([pos for _, pos in tokens])
        return feature_keys(rows, self.encoder.device)

    def forward(self, chains: Chains, is_noisy: bool = False) -> Tensor:
        """[B, T, tags]: the padded emissions. `is_noisy` is for training."""
        states = self.encoder(_sentences(chains))
        return self.reader.forward(states, self._pos_keys(chains).values, is_noisy)

    def fit(self, chains: Chains, gold: Ragged, stages: Stages) -> None:
        """Learn from chains and `gold`, which has the right tag of each word."""
        states = cached_states(self.encoder, _sentences(chains), stages)
        pos_keys = self._pos_keys(chains)

        def loss(emissions: Tensor, rows: list[int]) -> Tensor:
            right_tags = gold[gold.offsets.new_tensor(rows)].padded(IGNORE)
            return self.crf.forward(emissions, right_tags, reduction="sum") / _LOSS_SCALE

        def loss_on_cached_states(rows: list[int]) -> Tensor:
            index = gold.offsets.new_tensor(rows)
            emissions = self.reader(states[index], pos_keys[index].values, is_noisy=True)
            return loss(emissions, rows)

        def loss_through_encoder(rows: list[int]) -> Tensor:
            emissions = self([chains[row] for row in rows], is_noisy=True)
            return loss(emissions, rows)

        # Seed again, so that the result is the same whether or not earlier stages were cached.
        torch.manual_seed(self.encoder.seed)
        stride = len(states.values) // _SCALED_TOKENS + 1
        self.reader.initialize(states.values[::stride].float())
        head_parameters = [*self.reader.parameters(), *self.crf.parameters()]
        steps_per_epoch = len(gold.values) // _WORDS_PER_STEP + 1
        epochs = max(_EPOCHS, _LEAST_STEPS // steps_per_epoch)
        steps = shuffled_batches(gold.lengths, _WORDS_PER_STEP, epochs, self.encoder.seed)
        descend(
            [(head_parameters, _RATE)], steps, loss_on_cached_states, "Training the clause tagger"
        )
        lengths = [len(tokens) for tokens in chains]
        self.encoder.train_through(lengths, loss_through_encoder, head_parameters)
