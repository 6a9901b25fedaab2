"""Training a network on a corpus, as a stage that is cached and can be resumed.

A *stage* is a step of training whose result is cached under a *key*, a hash of all that it reads.
`Lesson.teach` lists those inputs. If the key is new, it opens the network, trains it, and keeps the
weights in a `TunedWeights`. Besides the corpus, the network may learn from a user's *synthetic*
pairs, and from *swaps*: real pairs in which a word and its translation are replaced by others.

A network from scratch may be trained *packed*, with several pairs in each row of a batch. Our
*modules*, which let a network read such evidence as a lexicon, cannot be. They are added
afterwards, in a second and shorter lesson whose settings `further_training` gives.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ebmt_torch.components.drafts import Drafts, merged_drafts
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.models.pretrained.weights import TunedWeights
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.backbone.scratch import ScratchNetwork
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.training.corpus import corpus_stream, swap_source, synthetic_source
from ebmt_torch.neural.training.trainer import FinetuneConfig, finetune_network
from ebmt_torch.ops.parallel import process_count
from ebmt_torch.text.corpus import Corpus

_DEV_PAIRS = 200  # the most pairs of the development set that training checks its loss on
_FURTHER_BUDGET = 0.15  # the second lesson gets this share of the first one's steps or time
_FURTHER_RATE = 0.3  # and this share of its learning rate, if the config names one
_LEAST_FURTHER_STEPS = 10


def further_training(config: FinetuneConfig) -> FinetuneConfig:
    """Gives the settings to go on with a network that `config` trained, once it has modules."""
    steps = max(math.ceil(_FURTHER_BUDGET * config.steps), min(config.steps, _LEAST_FURTHER_STEPS))
    return replace(
        config,
        steps=steps,
        epochs=_FURTHER_BUDGET * config.epochs,
        minutes=_FURTHER_BUDGET * config.minutes,
        learning_rate=config.learning_rate and _FURTHER_RATE * config.learning_rate,
    )


def _dev_sample(dev: Corpus) -> Corpus:
    rows = [row for row, references in enumerate(dev.references) if references]
    return dev.select(rows[:: len(rows) // _DEV_PAIRS + 1])


@dataclass(frozen=True)
class Lesson:
    """What a network is to learn from, and how."""

    training: TrainingSet
    dev: Corpus | None
    config: FinetuneConfig
    dtype: torch.dtype  # the precision of matrix products
    maker: InputMaker  # turns a pair into the network's input and output
    drafts: Sequence[Drafts]  # non-neural translations of the corpus, if the inputs show them
    helpers: Sequence[Any]  # the models that `maker` consults if an input is more than its source
    identity: Any  # stands for the corpus and the untrained network, in the stage's key
    scratch: ScratchNetwork | None = None  # if the network is new, and is to be trained packed
    collocations: CollocationModel | None = None  # source words that swaps must keep together
    start: TunedWeights | None = None  # the weights of earlier training

    @property
    def _swaps(self) -> float:
        return 0.0 if self.scratch is None else self.scratch.size.swaps

    def teach(self, stage: str, open_network: Callable[[], Network], result: TunedWeights) -> None:
        """Train the network and put its weights into `result`, or load them from the cache."""
        training = self.training
        maker = self.maker
        dev = _dev_sample(self.dev) if self.dev and self.config.patience else None
        synthetic = training.data.synthetic_pairs

        def train() -> None:
            network = open_network()
            if self.start is not None:
                copy.deepcopy(self.start).put_into(network.model)  # training changes them
            drafts = merged_drafts(self.drafts)
            dev_pairs = maker.of_pairs(dev.sources, dev.targets, drafts) if dev else None
            stream = corpus_stream(training, maker, drafts, self.config.sample_words)
            extras = []
            if synthetic:
                extras.append(synthetic_source(synthetic, maker, stream.shard_size))
            if self._swaps:
                count = round(self._swaps * stream.shard_size)
                extras.append(swap_source(training, maker, self.collocations, count))
            finetune_network(
                network,
                replace(stream, extras=extras),
                self.config,
                self.dtype,
                training.seed,
                dev_pairs,
                training.stages.snapshots,
                self.scratch,
            )
            result.take_from(network.model)

        # All that `train` reads goes into the stage's key.
        inputs = [self.identity, dev, synthetic, self.config, self.dtype, self.start]
        inputs += [training.seed, process_count(), maker.modules, self.drafts]
        if not maker.is_plain:
            inputs += self.helpers
        if maker.helper is not None:
            inputs += [maker.helper.search, maker.helper.parts]
        if self._swaps:
            inputs += [training.foundation.examples, self.collocations]
        training.stages.run(stage, result, train, *inputs)
