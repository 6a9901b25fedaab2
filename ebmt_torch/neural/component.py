"""The component `network`: a Hugging Face translator that makes the final pass.

A translator is made of *components*. The others, together called the *hybrid*, first give a list of
translations for each sentence. In the *final pass*, `propose`, the network searches for its own.
Both kinds then compete, by a sum of their features that is weighted by `final_weights`.

- The *memory* is the stored sentence pairs, and an *example* is one of them. Its *match* with an
  input is 1 minus their edit distance over the longer length.
- The *guide* corrects the network's score for each next subword by what the memory says. One of its
  sources is the *datastore* of kNN-MT: the decoder's states for the memory's targets.
- A sentence's *trust*, from 0 to 1, is how much the memory counts against the network. It is low
  for a sentence that is unlike the memory.
- *Drafts* are the hybrid's translations, when they are shown to the network. *Feature modules* are
  small trainable parts that are added to the network, to read drafts or other such evidence.
- The `Foundation` holds the two languages' tokenisers, the memory, the aligner and the lexicon.

Training calls these methods in turn:

1. `prepare` chooses the network and tries it out.
2. `fit` learns what needs only the corpus' text.
3. `fit_after_search` fine-tunes the network, and fills the datastore.
4. `fit_on_dev` fits the guide and the trust on the development set.

A *stage* is a cached step of training. `stages.run(name, result, action, *inputs)` calls `action`
to fill in the module `result`, or loads that from the cache if the same inputs were seen before.

The network itself is no submodule. A checkpoint holds its name and what training has changed, and
it is *opened* from those when it is first needed.
"""

import logging
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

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

_REMEMBERED_DRAFTS = 100_000  # inputs whose drafts are kept for `explain`
_MOST_TUNED_IF_SMALL = 2000  # dev sentences to tune on, for a small and quick network from scratch
# A network that gives dev's subwords a lower mean log probability is never left to translate alone.
_LEAST_SKILL = -3.5  # t5-small gives French about -1
_lock = threading.RLock()  # tokenisers keep state, and a network fills all threads by itself


class _Opened(NamedTuple):
    """A network that is ready to run."""

    key: Hashable  # stands for the device, weights and precision that it was opened with
    network: Network


@register("network")
class PretrainedNetwork(Component, ProposesCandidates):
    """A Hugging Face translator that the memory guides, and whose outputs compete with ours."""

    Config = NetworkConfig
    has_top_level_keys = True
    thread_safe = True
    inference_safe = True
    runs_own_stages = True
    # Each of these is another component, or None if the translator lacks it.
    faithfulness = Uses(Faithfulness)
    collocations = Uses(Collocations)
    voice = Uses(Voice)
    clauses = Uses(Clauses)
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    # Tuning starts from these weights of the final pass, and also from the other ones below.
    # Each feature is multiplied by the sentence's trust, and `network_alone` by 1 minus that.
    final_weights: Mapping[str, float] = {
        "network": 0.0,  # the network's probability of the translation
        "network_by_match": 0.0,  # that, times the match of the nearest example
        "guided": 0.6,  # the probability as the guide corrects it
        "subwords": 0.0,  # the length of the translation
        "shortfall": -0.2,  # how far that is below 90% of the length of the network's best
        "consensus": 0.05,  # its n-grams' votes from the other translations of this pass
        "hybrid_loss": 0.0,  # its score in the hybrid's list, less the best there; -6 at least
        "hybrid_loss_by_match": 0.2,  # that, times the match
        "hybrid_ngrams": 0.1,  # its n-grams' votes from the hybrid's candidates
        "hybrid_ngrams_by_match": 0.0,  # that, times the match
        "network_alone": 1.0,  # 50 times the network's mean for a subword
    }
    other_final_weights: Mapping[str, float] = {"hybrid_loss": 1.0, "network_alone": 1.0}

    def __init__(self, config: NetworkConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.tuned = TunedWeights()  # the weights that training has changed
        self.guide = Guide()
        self.familiarity = Familiarity()  # how much an input is like the memory
        self.trust = Trust()  # turns that into how much the memory counts against the network
        self.numbers = NumberWords()  # to check that a translation keeps its source's numbers
        is_stored = config.network_stored and not config.is_scratch
        self.stored = StoredNetwork() if is_stored else None  # a whole pretrained network
        self.scratch = ScratchNetwork(config.scratch) if config.is_scratch else None  # a new one
        # The weight of the hybrid's drafts, for a network with the module `prior`.
        self.consensus = Consensus() if "prior" in config.network_features else None
        self._opened: _Opened | None = None
        self._alphabet: Alphabet | None = None
        self._shown_drafts: dict[str, DraftList] = {}  # by input, for `explain`
        # Even with `network_alone`, a consensus weight or a length penalty must be fitted on dev.
        has_number_to_fit = self.consensus is not None or self.scratch is not None
        self.needs_tuning = has_number_to_fit or not config.network_alone
        if self.scratch is not None:
            # A new network may have learned little, so the hybrid leads until dev says otherwise.
            bold_weights = self.final_weights
            self.final_weights = dict.fromkeys(bold_weights, 0.0) | dict(self.other_final_weights)
            self.other_final_weights = bold_weights
            self.most_tuned = _MOST_TUNED_IF_SMALL
        if config.network_alone:  # it proposes one text, so the weights have nothing to choose
            self.most_tuned = 0

    def __getstate__(self) -> dict[str, Any]:
        """Leaves the opened network out of a copy or a pickle, which opens its own."""
        return vars(self) | {"_opened": None, "_alphabet": None, "_shown_drafts": {}}

    @property
    def _dtype(self) -> torch.dtype:
        """The precision that the network runs in."""
        dtype = PRECISIONS[self.config.network_precision]
        if dtype is None:
            return fastest_dtype(self.tuned.values.device)
        return dtype

    def _pretrained(self) -> tuple[Any, Any]:
        """Gives the Hugging Face model as it is before any fine-tuning, and its tokeniser."""
        if self.scratch is not None:
            return self.scratch.open()
        if self.stored is not None and self.stored.sizes:
            return self.stored.open()
        return Pinned(self.config.network, self.config.network_revision or "").open()

    def open(self, pretrained: tuple[Any, Any] | None = None) -> Network:
        """Gives a fresh copy of the network, in float32, with all that fine-tuning has changed.

        `pretrained` is the model and tokeniser to make it from, if they are already loaded.
        """
        config = self.config
        if pretrained is None:
            pretrained = self._pretrained()
        model, tokenizer = pretrained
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
        """Gives a fresh copy of the network with no fine-tuning and no feature modules."""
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
        """Gives the shared network. It is opened at first use, and again if the weights move."""
        weights = self.tuned.values
        key = (weights.device, weights.data_ptr(), self._dtype)
        if self._opened is None or self._opened.key != key:
            self._opened = _Opened(key, self.open(pretrained))
            self._alphabet = None
            self._opened.network.model.to(self._dtype)
        return self._opened.network

    def alphabet(self, foundation: Foundation) -> Alphabet:
        """Gives the alphabet, which knows the letters that the network can read and write."""
        network = self._network()
        if self._alphabet is None or self._alphabet.language is not foundation.target_language:
            self._alphabet = Alphabet(network, foundation, self.numbers)
        return self._alphabet

    def _features(self, foundation: Foundation) -> SubwordFeatures:
        """Gives the object that computes the tensors which the network's feature modules read."""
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
        """Gives what turns sentences into the network's inputs, with any help and features."""
        config = self.config
        alphabet = self.alphabet(foundation)
        example_count = config.examples_for(alphabet.network)
        other_help = config.network_help or ()
        helper = None
        if example_count or other_help:
            search = ExampleSearch(example_count, config.network_example_method or "edit")
            helper = Helper(
                foundation, search, other_help, self.collocations, self.voice, self.clauses
            )
        features = self._features(foundation) if config.network_features else None
        return InputMaker(foundation, alphabet, helper, config.network_features, features)

    def parts_of(self, sentence: Sentence, foundation: Foundation) -> list[Sentence]:
        """Splits a sentence until each part is short enough for the network."""
        with _lock:
            alphabet = self.alphabet(foundation)
            text = MaskedSource(sentence, alphabet).text
            if len(sentence) == 1 or alphabet.network.can_translate(text):
                return [sentence]
        longest = max(2 * len(sentence) // 3, 1)
        parts = []
        for shorter in sentence.split(longest):  # at a pause, if there is one
            parts += self.parts_of(shorter, foundation)
        return parts

    def prepare(self) -> None:
        """Chooses the network, and fails before any training if it cannot work."""
        for name, component in (("voice", self.voice), ("clauses", self.clauses)):
            if name in self.config.network_features and (component is None or component.is_idle):
                remedy = MODULES[name].remedy
                raise EbmtError(f"network_features has {name}, which needs {remedy}")
        # These imports fail at once if an optional library is missing.
        if self.config.finetune.method == "lora":
            import_peft()
        if self.scratch is not None:
            import_transformers()
            return
        pinned = pinned_network(self.config, self.text)
        self.config.network = pinned.name
        self.config.network_revision = pinned.revision
        logger.info("The network is %s, at %s", pinned.name, pinned.revision[:12])
        model, tokenizer = self._pretrained()
        self.config.settle(model, tokenizer)
        if self.stored is not None:
            self.stored.take(model, tokenizer)
        try_network(self._network((model, tokenizer)), pinned.name)

    def fit(self, training: TrainingSet) -> None:
        """Learns the corpus' number words and word pairs, and the subwords of a new network."""
        sample = training.sample
        stages = training.stages
        self.numbers.fit(zip(sample.sources, sample.targets, strict=True))
        stages.fit("familiarity", self.familiarity, sample.source_ids)
        scratch = self.scratch
        if scratch is None:
            return
        word_count = len(training.aligned.source.values) + len(training.aligned.target.values)

        def learn_subwords() -> None:
            scratch.fit([*sample.sources, *sample.targets], training.seed, word_count)

        stages.run("subwords", scratch, learn_subwords, sample.corpus, training.seed, word_count)
        self.trust.make_whole()  # full trust, as a new network knows only what the memory does

    def fit_after_search(
        self, training: TrainingSet, dev: Corpus | None, drafts: Callable[[], Sequence[Drafts]]
    ) -> None:
        """Fits the guide's language model, fine-tunes the network, and fills the datastore.

        `drafts()` gives the hybrid's translations of the corpus.
        """
        foundation = training.foundation
        sample = training.sample
        stages = training.stages
        config = self.config
        # In the keys of the stages, `identity` stands for the corpus and the untrained network.
        prompt_identity = (config.network_prefix, config.network_prompt, config.network_chat)
        scratch_identity = None if self.scratch is None else self.scratch.identity
        network_identity = (config.network_revision, scratch_identity)
        identity = (training.bitext, training.sample_size, network_identity, prompt_identity)

        @cache
        def plain_pairs() -> PairsOfRows:
            """The sample of the corpus in subwords, with no help in its inputs."""
            maker = InputMaker(foundation, self.alphabet(foundation))
            return maker.of_pairs(sample.sources, sample.targets, {})

        def fit_lm() -> None:
            _, outputs = plain_pairs()
            self.guide.fit_lm(outputs, self._network().size)

        def fill_datastore() -> None:
            network = self._network()
            inputs, outputs = plain_pairs()
            self.guide.store.fit(network, inputs, outputs)

        if not config.network_alone:
            stages.run("subword lm", self.guide.lm, fit_lm, identity)
        if config.finetune.is_wanted:
            corpus_drafts = drafts() if self.maker(foundation).needs_drafts else []
            self._finetune(training, dev, corpus_drafts, identity)
        if config.datastore and not config.network_alone:
            store = self.guide.store
            stages.run("datastore", store, fill_datastore, identity, self.tuned, self._dtype)

    def _finetune(
        self, training: TrainingSet, dev: Corpus | None, drafts: Sequence[Drafts], identity: Any
    ) -> None:
        """Trains the network, and keeps its new weights in `self.tuned`.

        A new network is trained *packed*, with several pairs in each row of a batch, if its config
        allows. `identity` stands for the corpus and the untrained network.
        """
        config = self.config.finetune
        maker = self.maker(training.foundation)
        helpers = [training.foundation, self.collocations, self.voice, self.clauses]
        lesson = Lesson(training, dev, config, self._dtype, maker, drafts, helpers, identity)
        if self.scratch is None or not self.config.scratch.packed:
            lesson.teach("network", self.open, self.tuned)
            return

        collocations = None if self.collocations is None else self.collocations.source_collocations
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
        """Takes over all that `tuned` has learned, but for the familiarity of the new corpus."""
        self.load_state_dict(tuned.state_dict())
        self.familiarity.fit(training.sample.source_ids)

    def _fit_guide_and_trust(self, parts: Sequence[DevPart], foundation: Foundation) -> None:
        mean_log_prob = fit_guide(self.guide, parts, self.maker(foundation))
        if self.scratch is not None:  # `fit` has given the memory full trust
            return
        if mean_log_prob > _LEAST_SKILL:
            self.trust.fit(torch.cat([self.familiarity(part.batch.ids) for part in parts]))
        else:
            logger.warning("%s hardly knows these languages; the memory leads", self.config.network)
            self.trust.make_whole()

    def fit_on_dev(self, parts: Sequence[DevPart], stages: Stages, inputs: tuple[Any, ...]) -> None:
        """Fits the guide and the trust, and any consensus weight or length penalty.

        `inputs` stand for the translator and dev in the keys of these stages.
        """
        foundation = parts[0].batch.foundation
        beam = self.config.network_beam
        consensus = self.consensus
        scratch = self.scratch

        if not self.config.network_alone:
            fitted = nn.ModuleList([self.guide.mixer, self.trust])
            stages.run(
                "guide", fitted, lambda: self._fit_guide_and_trust(parts, foundation), *inputs
            )
        if consensus is not None:  # even a guided network needs it, once it is exported

            def fit_consensus() -> None:
                consensus.fit(parts, self.maker(foundation), beam)

            stages.run("consensus", consensus, fit_consensus, *inputs)
            self._opened = None  # so that it is opened again, with that weight
        elif self.config.network_alone and scratch is not None:

            def fit_length_penalty() -> None:
                scratch.length_penalty = best_length_penalty(parts, self.maker(foundation), beam)

            stages.run("length penalty", scratch, fit_length_penalty, *inputs)

    def _remember_drafts(self, batch: Batch, lists: Lists) -> None:
        """Keeps the drafts that the prompts show, so that `explain` can make the same prompts."""
        if len(self._shown_drafts) > _REMEMBERED_DRAFTS:
            self._shown_drafts.clear()
        for text, translations in zip(batch.texts, lists, strict=True):
            self._shown_drafts[text] = draft_list(translations)

    def propose(self, batch: Batch, lists: Lists) -> Proposals:
        """Gives the candidates of the final pass. `lists` are the hybrid's translations."""
        with _lock:
            maker = self.maker(batch.foundation)
            beam = self.config.network_beam
            if maker.helper is not None and maker.needs_drafts:
                self._remember_drafts(batch, lists)
            if self.config.network_alone:
                penalty = None if self.scratch is None else self.scratch.length_penalty
                texts = UnguidedInputs(batch.sentences, lists, maker).translations(beam, penalty)
                return Proposals(range(len(batch)), texts, {})
            prepared = NetworkBatch(batch, lists, maker, self.guide.store)
            trust = self.trust(self.familiarity(batch.ids), prepared.context.match)
            # A pretrained network also checks that a candidate translates the input, and not just a
            # similar example. One from scratch has seen only the memory, and so cannot judge that.
            is_checked = self.faithfulness is not None and self.scratch is None
            effort = Effort.pretrained(beam) if self.scratch is None else Effort.from_scratch(beam)
            return proposals(batch, lists, prepared, self.guide, trust, effort, is_checked)

    def explain(self, batch: Batch, chosen: Candidates) -> Sequence[Any]:
        """Gives the text of the network's input for each sentence."""
        with _lock:
            maker = self.maker(batch.foundation)
            spellings = [MaskedSource(sentence, maker.alphabet) for sentence in batch.sentences]
            drafts = [self._shown_drafts.get(text, ()) for text in batch.texts]
            rows = maker(batch.sentences, spellings, drafts)
            return [{"prompt": maker.alphabet.network.source_text(row)} for row in rows]
