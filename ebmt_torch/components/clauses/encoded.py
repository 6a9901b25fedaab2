"""The clause CRF over a pretrained encoder."""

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
Chains = Sequence[Sequence[Token]]


def _sentence(tokens: Sequence[Token]) -> Sentence:
    return Sentence.of_words([readable(word) for word, _ in tokens])


class EncodedCrf(nn.Module):
    """A BiLSTM-CRF that tags words from the states of a pretrained encoder."""

    def __init__(self, encoder: TextEncoder, crf: CRF) -> None:
        super().__init__()
        self.encoder = encoder
        self.crf = crf
        self.reader = Reader(len(crf.transitions))

    @property
    def config(self) -> object:
        """What a stage that trains this must know, beyond the encoder's states."""
        return self.encoder.schedule

    def _tags(self, chains: Chains) -> Ragged:
        return feature_keys([[pos for _, pos in x] for x in chains], self.encoder.device)

    def forward(self, chains: Chains, is_noisy: bool = False) -> Tensor:
        """The padded emissions."""
        states = self.encoder(list(map(_sentence, chains)))
        return self.reader.forward(states, self._tags(chains).values, is_noisy)

    def fit(self, chains: Chains, gold: Ragged, stages: Stages) -> None:
        states = cached_states(self.encoder, list(map(_sentence, chains)), stages)
        tags = self._tags(chains)

        def loss(emissions: Tensor, rows: list[int]) -> Tensor:
            right = gold[gold.offsets.new_tensor(rows)].padded(IGNORE)
            return self.crf.forward(emissions, right, reduction="sum") / _LOSS_SCALE

        def frozen(rows: list[int]) -> Tensor:
            at = gold.offsets.new_tensor(rows)
            return loss(self.reader(states[at], tags[at].values, True), rows)

        def through(rows: list[int]) -> Tensor:
            return loss(self([chains[x] for x in rows], True), rows)

        # The cache may have spared an earlier stage, whose random numbers must then not count.
        torch.manual_seed(self.encoder.seed)
        self.reader.initialize(states.values[:: len(states.values) // _SCALED_TOKENS + 1].float())
        head = [*self.reader.parameters(), *self.crf.parameters()]
        epochs = max(_EPOCHS, _LEAST_STEPS // (len(gold.values) // _WORDS_PER_STEP + 1))
        steps = shuffled_batches(gold.lengths, _WORDS_PER_STEP, epochs, self.encoder.seed)
        descend([(head, _RATE)], steps, frozen, "Training the clause tagger")
        self.encoder.train_through(list(map(len, chains)), through, head)
