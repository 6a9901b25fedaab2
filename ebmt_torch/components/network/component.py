"""A pretrained translator as a component."""

import logging
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Uses
from ebmt_torch.components.faithfulness.component import Faithfulness
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.network.alone import unguided_proposals
from ebmt_torch.components.network.alphabet import Alphabet
from ebmt_torch.components.network.config import PRECISIONS, NetworkConfig, pinned_network
from ebmt_torch.components.network.examples import pairs_of_rows, shown_examples
from ebmt_torch.components.network.familiarity import Familiarity, Trust
from ebmt_torch.components.network.inputs import NetworkBatch
from ebmt_torch.components.network.masking import MaskedSource
from ebmt_torch.components.network.numbers import NumberWords
from ebmt_torch.components.network.proposals import proposals
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import DevPart, Lists, Proposals, ProposesCandidates
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.models.pretrained.finetuning import PairsOfRows, finetune_network
from ebmt_torch.models.pretrained.guide import Guide, Shortlist
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.models.pretrained.lora import with_adapters
from ebmt_torch.models.pretrained.network import Network
from ebmt_torch.models.pretrained.stored import StoredNetwork
from ebmt_torch.models.pretrained.weights import TunedWeights
from ebmt_torch.ops.devices import fastest_dtype
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.parallel import rank_count
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.progress import track
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.messages.marks import without_marks

logger = logging.getLogger(__name__)

_DEV_PAIRS = 200  # that fine-tuning looks at, eleven times
_FITTED_SENTENCES = 16  # at a time, as each of their subwords takes a row of all the logits
_LEAST_SKILL = -3.5  # the mean log probability of dev's subwords; t5-small gives French about -1
_turn = threading.RLock()  # tokenisers keep state, and a network fills all threads by itself


@register("network")
class PretrainedNetwork(Component, ProposesCandidates):
    """A Hugging Face translator that the memory guides, and whose outputs compete with ours."""

    Config = NetworkConfig
    has_top_level_keys = True
    thread_safe = inference_safe = runs_own_stages = True
    faithfulness = Uses(Faithfulness)
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    final_weights: Mapping[str, float] = {
        "network": 0.0,
        "network_by_match": 0.0,
        "guided": 0.6,
        "subwords": 0.0,
        "shortfall": -0.2,
        "consensus": 0.05,
        "hybrid_loss": 0.0,
        "hybrid_loss_by_match": 0.2,
        "hybrid_ngrams": 0.1,
        "hybrid_ngrams_by_match": 0.0,
        "network_alone": 1.0,
    }
    cautious_weights: Mapping[str, float] = {"hybrid_loss": 1.0, "network_alone": 1.0}

    def __init__(self, config: NetworkConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.tuned, self.guide = TunedWeights(), Guide()
        self.familiarity, self.trust, self.numbers = Familiarity(), Trust(), NumberWords()
        self.stored = StoredNetwork() if config.network_stored else None
        self._opened: tuple[Hashable, Network] | None = None
        self._alphabet: Alphabet | None = None
        self.needs_tuning = not config.network_alone

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens the network for itself."""
        return vars(self) | {"_opened": None, "_alphabet": None}

    @property
    def _dtype(self) -> torch.dtype:
        return PRECISIONS[self.config.network_precision] or fastest_dtype(self.tuned.values.device)

    def _pretrained(self) -> tuple[Any, Any]:
        if self.stored is not None and self.stored.sizes:
            return self.stored.open()
        return Pinned(self.config.network, self.config.network_revision or "").open()

    def open(self, pretrained: tuple[Any, Any] | None = None) -> Network:
        """A copy of its own, in float32, with all that fine-tuning has changed."""
        config, (model, tokenizer) = self.config, pretrained or self._pretrained()
        model.to(self.tuned.values.device)
        if config.finetune.method == "lora" and self.tuned.sizes:
            with torch.random.fork_rng([]):  # the adapters' first values are replaced at once
                adapted = with_adapters(model, config.finetune.lora_rank)
            self.tuned.put_into(model)
            model = adapted.merge_and_unload()
        else:
            self.tuned.put_into(model)
        source, target, is_chat = self.text.source.tag, self.text.target.tag, config.network_chat
        prefix, prompt = config.network_prefix, config.network_prompt
        return Network(model, tokenizer, source, target, prefix, prompt, bool(is_chat))

    def _network(self, pretrained: tuple[Any, Any] | None = None) -> Network:
        """It is opened at its first use, and again once the module has moved."""
        key = self.tuned.values.device, self.tuned.values.data_ptr(), self._dtype
        if self._opened is None or self._opened[0] != key:
            self._opened, self._alphabet = (key, self.open(pretrained)), None
            self._opened[1].model.to(self._dtype)
        return self._opened[1]

    def alphabet(self, foundation: Foundation) -> Alphabet:
        network = self._network()
        if self._alphabet is None or self._alphabet.language is not foundation.target_language:
            self._alphabet = Alphabet(network, foundation, self.numbers)
        return self._alphabet

    def prepare(self) -> None:
        pinned = pinned_network(self.config, self.text)
        self.config.network, self.config.network_revision = pinned.name, pinned.revision
        logger.info("The network is %s, at %s", pinned.name, pinned.revision[:12])
        pretrained = self._pretrained()
        self.config.settle(*pretrained)
        if self.stored is not None:
            self.stored.take(*pretrained)
        self._network(pretrained)

    def fit(self, training: TrainingSet) -> None:
        foundation, sample, config = training.foundation, training.sample, self.config
        prompt = config.network_prefix, config.network_prompt, config.network_chat
        identity = training.bitext, training.sample_size, config.network_revision, prompt

        @cache
        def spelled(examples: int) -> PairsOfRows:
            alphabet = self.alphabet(foundation)
            return pairs_of_rows(sample.sources, sample.targets, foundation, alphabet, examples)

        def fit_lm() -> None:
            self.guide.fit_lm(spelled(0)[1], self.alphabet(foundation).network.size)

        def store() -> None:
            self.guide.store.fit(self.alphabet(foundation).network, *spelled(0))

        self.numbers.fit(zip(sample.sources, sample.targets, strict=True))
        training.stages.fit("familiarity", self.familiarity, sample.source_ids)
        if not config.network_alone:
            training.stages.run("subword lm", self.guide.lm, fit_lm, identity)
        if config.finetune.is_wanted:
            self._finetune(training, spelled, identity)
        if config.datastore and not config.network_alone:
            weights = self.tuned, self._dtype
            training.stages.run("datastore", self.guide.store, store, identity, *weights)

    def _finetune(
        self, training: TrainingSet, spelled: Callable[[int], PairsOfRows], identity: Any
    ) -> None:
        """`spelled` gives the corpus with so many examples an input. `identity` stands for it."""
        foundation, stages, config = training.foundation, training.stages, self.config.finetune
        examples = self.config.examples_for(self._network())
        dev = training.data.in_languages(self.text).corpus("dev") if config.patience else None
        if dev is not None:
            rows = [row for row, references in enumerate(dev.references) if references]
            dev = dev.select(rows[:: len(rows) // _DEV_PAIRS + 1])

        def finetune() -> None:
            alphabet, network, held = self.alphabet(foundation), self.open(), None
            if dev:
                held = pairs_of_rows(dev.sources, dev.targets, foundation, alphabet, examples)
            (rows, outputs), seed = spelled(examples), training.seed
            finetune_network(
                network, rows, outputs, config, self._dtype, seed, held, stages.snapshots
            )
            self.tuned.take_from(network.model)

        inputs = identity, examples, dev, config, self._dtype, training.seed, rank_count()
        stages.run("network", self.tuned, finetune, *inputs)

    def refit(self, tuned: Any, training: TrainingSet) -> None:
        self.load_state_dict(tuned.state_dict())
        self.familiarity.fit(training.sample.source_ids)

    def fit_on_dev(self, parts: Sequence[DevPart], stages: Stages, inputs: tuple[Any, ...]) -> None:
        def fit() -> None:
            found = [x for part in track(parts, "Fitting the guide") for x in self._followed(part)]
            *columns, right, log_probs = map(torch.cat, zip(*found, strict=True))
            self.guide.mixer.fit(Shortlist(*columns), right)
            if log_probs.mean() > _LEAST_SKILL:
                self.trust.fit(torch.cat([self.familiarity(part.batch.ids) for part in parts]))
            else:
                logger.warning(
                    "%s hardly knows these languages; the memory leads", self.config.network
                )
                self.trust.make_whole()

        stages.run("guide", nn.ModuleList([self.guide.mixer, self.trust]), fit, *inputs)

    def _followed(self, part: DevPart) -> Iterator[tuple[Tensor, ...]]:
        """For each subword of the references: the guide's choices, it, and its log probability."""
        alphabet = self.alphabet(part.batch.foundation)
        network = alphabet.network
        shown = self.config.examples_for(network)
        prepared = NetworkBatch(part.batch, part.lists(), alphabet, self.guide.store, shown)
        texts = (without_marks(references[0])[0] for references in part.references)
        outputs = network.outputs(list(map(MaskedSource.encoded, prepared.spellings, texts)))
        size = _FITTED_SENTENCES * growth(network.device, most=4)
        for start in range(0, len(outputs), size):
            own = slice(start, start + size)
            log_probs = network.logits(prepared.inputs[own], outputs[own]).float().log_softmax(1)
            right = Ragged.from_lists(outputs[own], network.device)
            own_scores = log_probs.gather(1, right.values[:, None])[:, 0]
            log_probs.index_fill_(1, right.values.new_tensor(network.banned), -torch.inf)
            history = take(right.padded(), right.owner)
            choices = self.guide.choices(
                prepared.setting,
                right.owner + start,
                history,
                right.rank,
                log_probs,
                network.states,
            )
            yield *vars(choices).values(), right.values, own_scores

    def propose(self, batch: Batch, lists: Lists) -> Proposals:
        with _turn:
            alphabet = self.alphabet(batch.foundation)
            shown = self.config.examples_for(alphabet.network)
            if self.config.network_alone:
                return unguided_proposals(batch, alphabet, self.config.network_beam, shown)
            prepared = NetworkBatch(batch, lists, alphabet, self.guide.store, shown)
            trust = self.trust(self.familiarity(batch.ids), prepared.setting.match)
            beam, is_checked = self.config.network_beam, self.faithfulness is not None
            return proposals(batch, lists, prepared, self.guide, trust, beam, is_checked)

    def explain(self, batch: Batch, chosen: Candidates) -> Sequence[Any]:
        """What the network was given."""
        with _turn:
            alphabet = self.alphabet(batch.foundation)
            count = self.config.examples_for(network := alphabet.network)
            shown = shown_examples(batch.sentences, batch.foundation, alphabet, count)
            rows = network.inputs([MaskedSource(x, alphabet).text for x in batch.sentences], shown)
            return [{"prompt": network.source_text(row)} for row in rows]
