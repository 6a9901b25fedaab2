"""A pretrained translator as a component."""

import logging
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

import torch
from torch import nn

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Uses
from ebmt_torch.components.drafts import DraftList, Drafts, draft_list
from ebmt_torch.components.faithfulness.component import Faithfulness
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import DevPart, Lists, Proposals, ProposesCandidates
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.errors import EbmtError
from ebmt_torch.models.pretrained.hub import Pinned, import_peft, import_transformers
from ebmt_torch.models.pretrained.subwords import Tokenizer
from ebmt_torch.models.pretrained.weights import TunedWeights
from ebmt_torch.neural.backbone.network import Network, PairsOfRows
from ebmt_torch.neural.backbone.scratch import ScratchNetwork
from ebmt_torch.neural.backbone.stored import StoredNetwork
from ebmt_torch.neural.backbone.trial import try_network
from ebmt_torch.neural.config import PRECISIONS, NetworkConfig, pinned_network
from ebmt_torch.neural.decoding.alone import UnguidedInputs
from ebmt_torch.neural.decoding.consensus import Consensus
from ebmt_torch.neural.decoding.guide import Guide
from ebmt_torch.neural.decoding.guide_fitting import fit_guide
from ebmt_torch.neural.decoding.length_penalty import best_length_penalty
from ebmt_torch.neural.decoding.network_batch import NetworkBatch
from ebmt_torch.neural.decoding.proposals import Effort, proposals
from ebmt_torch.neural.evidence.examples import ExampleSearch
from ebmt_torch.neural.evidence.familiarity import Familiarity, Trust
from ebmt_torch.neural.evidence.help import Helper
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.evidence.lexicon import SubwordLexicon
from ebmt_torch.neural.evidence.subword_features import SubwordFeatures
from ebmt_torch.neural.modules.attaching import add_features
from ebmt_torch.neural.modules.feature_modules import MODULES
from ebmt_torch.neural.text.alphabet import Alphabet
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.neural.text.numbers import NumberWords
from ebmt_torch.neural.training.lesson import Lesson, further_training
from ebmt_torch.neural.training.lora import with_adapters
from ebmt_torch.ops.devices import fastest_dtype
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

_REMEMBERED_DRAFTS = 100_000
_MOST_TUNED_IF_SMALL = 2000  # sentences of dev; a network from scratch is quick to search with
_LEAST_SKILL = -3.5  # the mean log probability of dev's subwords; t5-small gives French about -1
_turn = threading.RLock()  # tokenisers keep state, and a network fills all threads by itself


@register("network")
class PretrainedNetwork(Component, ProposesCandidates):
    """A Hugging Face translator that the memory guides, and whose outputs compete with ours."""

    Config = NetworkConfig
    has_top_level_keys = True
    thread_safe = inference_safe = runs_own_stages = True
    faithfulness = Uses(Faithfulness)
    collocations = Uses(Collocations)
    voice = Uses(Voice)
    clauses = Uses(Clauses)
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
        self.tuned = TunedWeights()
        self.guide = Guide()
        self.familiarity = Familiarity()
        self.trust = Trust()
        self.numbers = NumberWords()
        self.stored = StoredNetwork() if config.network_stored and not config.is_scratch else None
        self.scratch = ScratchNetwork(config.scratch) if config.is_scratch else None
        self.consensus = Consensus() if "prior" in config.network_features else None
        self._opened: tuple[Hashable, Network] | None = None
        self._alphabet: Alphabet | None = None
        self._shown_drafts: dict[str, DraftList] = {}  # by input, for `explain`
        has_own_weight = self.consensus is not None or self.scratch is not None
        self.needs_tuning = has_own_weight or not config.network_alone
        if self.scratch is not None:
            # A new network may have learned little, so the hybrid leads until dev says otherwise.
            bold_weights = self.final_weights
            self.final_weights = dict.fromkeys(bold_weights, 0.0) | dict(self.cautious_weights)
            self.cautious_weights = bold_weights
            self.most_tuned = _MOST_TUNED_IF_SMALL

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens the network for itself."""
        return vars(self) | {"_opened": None, "_alphabet": None, "_shown_drafts": {}}

    @property
    def _dtype(self) -> torch.dtype:
        return PRECISIONS[self.config.network_precision] or fastest_dtype(self.tuned.values.device)

    def _pretrained(self) -> tuple[Any, Any]:
        if self.scratch is not None:
            return self.scratch.open()
        if self.stored is not None and self.stored.sizes:
            return self.stored.open()
        return Pinned(self.config.network, self.config.network_revision or "").open()

    def open(self, pretrained: tuple[Any, Any] | None = None) -> Network:
        """A copy of its own, in float32, with all that fine-tuning has changed."""
        config = self.config
        model, tokenizer = pretrained or self._pretrained()
        if config.network_features:
            weight = 0.0 if self.consensus is None else float(self.consensus.weight)
            add_features(model, config.network_features, consensus_weight=weight)
        model.to(self.tuned.values.device)
        if config.finetune.method == "lora" and self.tuned.sizes:
            with torch.random.fork_rng([]):  # the adapters' first values are replaced at once
                adapted = with_adapters(model, config.finetune.lora_rank)
            self.tuned.put_into(model)
            model = adapted.merge_and_unload()
        else:
            self.tuned.put_into(model)
        return self._wrapped(model, tokenizer)

    def _open_without_modules(self) -> Network:
        model, tokenizer = self._pretrained()
        return self._wrapped(model.to(self.tuned.values.device), tokenizer)

    def _wrapped(self, model: Any, tokenizer: Any) -> Network:
        return Network(
            model,
            tokenizer,
            self.text.source.tag,
            self.text.target.tag,
            self.config.network_prefix,
            self.config.network_prompt,
            bool(self.config.network_chat),
        )

    def _network(self, pretrained: tuple[Any, Any] | None = None) -> Network:
        """It is opened at its first use, and again once the module has moved."""
        key = self.tuned.values.device, self.tuned.values.data_ptr(), self._dtype
        if self._opened is None or self._opened[0] != key:
            self._opened = (key, self.open(pretrained))
            self._alphabet = None
            self._opened[1].model.to(self._dtype)
        return self._opened[1]

    def alphabet(self, foundation: Foundation) -> Alphabet:
        network = self._network()
        if self._alphabet is None or self._alphabet.language is not foundation.target_language:
            self._alphabet = Alphabet(network, foundation, self.numbers)
        return self._alphabet

    def _features(self, foundation: Foundation) -> SubwordFeatures:
        """Only those that the network has a module for."""
        network = self._network()
        names = self.config.network_features
        cutter = Tokenizer(network.tokenizer)
        return SubwordFeatures(
            foundation,
            cutter,
            network.longest,
            network.prefix,
            self.collocations if "collocations" in names else None,
            self.voice if "voice" in names else None,
            self.clauses if "clauses" in names else None,
            SubwordLexicon(cutter) if "lexicon" in names else None,
        )

    def maker(self, foundation: Foundation) -> InputMaker:
        config = self.config
        alphabet = self.alphabet(foundation)
        count = config.examples_for(alphabet.network)
        parts = config.network_help or ()
        helper = None
        if count or parts:
            search = ExampleSearch(count, config.network_example_method or "edit")
            helper = Helper(foundation, search, parts, self.collocations, self.voice, self.clauses)
        features = self._features(foundation) if config.network_features else None
        return InputMaker(foundation, alphabet, helper, config.network_features, features)

    def parts_of(self, sentence: Sentence, foundation: Foundation) -> list[Sentence]:
        with _turn:
            alphabet = self.alphabet(foundation)
            text = MaskedSource(sentence, alphabet).text
            if len(sentence) == 1 or alphabet.network.can_translate(text):
                return [sentence]
        halves = sentence.split(max(2 * len(sentence) // 3, 1))  # at a pause, if there is one
        return [part for half in halves for part in self.parts_of(half, foundation)]

    def prepare(self) -> None:
        for name, part in (("voice", self.voice), ("clauses", self.clauses)):
            if name in self.config.network_features and (part is None or part.is_idle):
                raise EbmtError(f"network_features has {name}, which needs {MODULES[name][1]}")
        if self.config.finetune.method == "lora":
            import_peft()
        if self.scratch is not None:
            import_transformers()
            return
        pinned = pinned_network(self.config, self.text)
        self.config.network = pinned.name
        self.config.network_revision = pinned.revision
        logger.info("The network is %s, at %s", pinned.name, pinned.revision[:12])
        pretrained = self._pretrained()
        self.config.settle(*pretrained)
        if self.stored is not None:
            self.stored.take(*pretrained)
        try_network(self._network(pretrained), pinned.name)

    def fit(self, training: TrainingSet) -> None:
        sample = training.sample
        stages = training.stages
        self.numbers.fit(zip(sample.sources, sample.targets, strict=True))
        stages.fit("familiarity", self.familiarity, sample.source_ids)
        if (scratch := self.scratch) is not None:
            words = len(training.aligned.source.values) + len(training.aligned.target.values)

            def learn_subwords() -> None:
                scratch.fit([*sample.sources, *sample.targets], training.seed, words)

            stages.run("subwords", scratch, learn_subwords, sample.corpus, training.seed, words)
            self.trust.make_whole()  # it knows no more of the languages than the memory does

    def fit_after_search(
        self, training: TrainingSet, dev: Corpus | None, drafts: Callable[[], Sequence[Drafts]]
    ) -> None:
        foundation = training.foundation
        sample = training.sample
        config = self.config
        prompt = config.network_prefix, config.network_prompt, config.network_chat
        network = config.network_revision, self.scratch and self.scratch.identity
        identity = training.bitext, training.sample_size, network, prompt

        @cache
        def plain() -> PairsOfRows:
            maker = InputMaker(foundation, self.alphabet(foundation))
            return maker.of_pairs(sample.sources, sample.targets, {})

        def fit_lm() -> None:
            self.guide.fit_lm(plain()[1], self._network().size)

        def store() -> None:
            self.guide.store.fit(self._network(), *plain())

        if not config.network_alone:
            training.stages.run("subword lm", self.guide.lm, fit_lm, identity)
        if config.finetune.is_wanted:
            lists = drafts() if self.maker(foundation).needs_drafts else []
            self._finetune(training, dev, lists, identity)
        if config.datastore and not config.network_alone:
            weights = self.tuned, self._dtype
            training.stages.run("datastore", self.guide.store, store, identity, *weights)

    def _finetune(
        self, training: TrainingSet, dev: Corpus | None, drafts: Sequence[Drafts], identity: Any
    ) -> None:
        """`identity` stands for the corpus and the untrained network."""
        config = self.config.finetune
        maker = self.maker(training.foundation)
        helpers = [training.foundation, self.collocations, self.voice, self.clauses]
        lesson = Lesson(training, dev, config, self._dtype, maker, drafts, helpers, identity)
        if self.scratch is None or not self.config.scratch.packed:
            lesson.teach("network", self.open, self.tuned)
            return

        collocations = self.collocations and self.collocations.source_collocations
        packed = replace(lesson, scratch=self.scratch, collocations=collocations)
        if not maker.modules:
            packed.teach("network", self.open, self.tuned)
            return

        # Modules cannot be trained packed. So they are added to the trained plain network.
        plain_weights = TunedWeights().to(training.device)
        plain_maker = InputMaker(training.foundation, maker.alphabet)
        plain = replace(packed, maker=plain_maker, drafts=[])
        plain.teach("network", self._open_without_modules, plain_weights)
        further = replace(lesson, config=further_training(config), start=plain_weights)
        further.teach("modules", self.open, self.tuned)

    def refit(self, tuned: Any, training: TrainingSet) -> None:
        self.load_state_dict(tuned.state_dict())
        self.familiarity.fit(training.sample.source_ids)

    def fit_on_dev(self, parts: Sequence[DevPart], stages: Stages, inputs: tuple[Any, ...]) -> None:
        foundation = parts[0].batch.foundation

        def fit() -> None:
            skill = fit_guide(self.guide, parts, self.maker(foundation))
            if self.scratch is not None:
                return
            if skill > _LEAST_SKILL:
                self.trust.fit(torch.cat([self.familiarity(part.batch.ids) for part in parts]))
            else:
                logger.warning(
                    "%s hardly knows these languages; the memory leads", self.config.network
                )
                self.trust.make_whole()

        if not self.config.network_alone:
            stages.run("guide", nn.ModuleList([self.guide.mixer, self.trust]), fit, *inputs)
        if (consensus := self.consensus) is not None:  # a joined network needs it once exported

            def fit_consensus() -> None:
                consensus.fit(parts, self.maker(foundation), self.config.network_beam)

            stages.run("consensus", consensus, fit_consensus, *inputs)
            self._opened = None  # the next one takes that weight
        elif self.config.network_alone and (scratch := self.scratch) is not None:

            def fit_length_penalty() -> None:
                maker = self.maker(foundation)
                scratch.length_penalty = best_length_penalty(parts, maker, self.config.network_beam)

            stages.run("length penalty", scratch, fit_length_penalty, *inputs)

    def propose(self, batch: Batch, lists: Lists) -> Proposals:
        with _turn:
            maker = self.maker(batch.foundation)
            beam = self.config.network_beam
            if maker.helper is not None and maker.needs_drafts:
                if len(self._shown_drafts) > _REMEMBERED_DRAFTS:
                    self._shown_drafts.clear()
                self._shown_drafts.update(zip(batch.texts, map(draft_list, lists), strict=True))
            if self.config.network_alone:
                penalty = None if self.scratch is None else self.scratch.length_penalty
                texts = UnguidedInputs(batch.sentences, lists, maker).translations(beam, penalty)
                return Proposals(range(len(batch)), texts, {})
            prepared = NetworkBatch(batch, lists, maker, self.guide.store)
            trust = self.trust(self.familiarity(batch.ids), prepared.setting.match)
            # A network that has only read the memory is no judge of it.
            is_checked = self.faithfulness is not None and self.scratch is None
            effort = Effort.usual(beam) if self.scratch is None else Effort.thorough(beam)
            return proposals(batch, lists, prepared, self.guide, trust, effort, is_checked)

    def explain(self, batch: Batch, chosen: Candidates) -> Sequence[Any]:
        """What the network was given."""
        with _turn:
            maker = self.maker(batch.foundation)
            spellings = [MaskedSource(x, maker.alphabet) for x in batch.sentences]
            drafts = [self._shown_drafts.get(text, ()) for text in batch.texts]
            rows = maker(batch.sentences, spellings, drafts)
            return [{"prompt": maker.alphabet.network.source_text(row)} for row in rows]
