"""The settings of the `network` component, and which network they name.

There are two kinds of network. One with an encoder reads the source as it is. A *decoder-only* one
is given a prompt, which may also show near examples and other *help*, such as a glossary's terms.
Some keys default to None, as they depend on the kind; `NetworkConfig.settle` fills those in.

A *near example* is a stored sentence pair whose source is like the input, and all the stored pairs
are the *memory*. The *modules* of `network_features` are small trainable parts that are added to a
network, so that it can read such evidence as examples or a lexicon. With `network=scratch`, a new
network is trained from random weights.
"""

import logging
from dataclasses import dataclass, field
from typing import Any

import torch

from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural.backbone.conventions import default_networks
from ebmt_torch.neural.backbone.messages import DEFAULT_TEMPLATE, PARTS
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.backbone.scratch import ScratchConfig
from ebmt_torch.neural.modules.feature_modules import MODULES
from ebmt_torch.neural.training.trainer import FinetuneConfig
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.text.bitext import TextConfig

logger = logging.getLogger(__name__)

PRECISIONS = {"auto": None, "float32": torch.float32, "bfloat16": torch.bfloat16}
_HELP = [part for part in PARTS if part != "examples"]
_PROMPTED_EXAMPLES = 3  # those that a decoder-only network is shown


@dataclass
class NetworkConfig:
    """The keys of the `network` component, which stand directly under `model.`."""

    network: str = "auto"  # a name on the Hugging Face hub, a folder, or `scratch`
    network_revision: str | None = None  # a branch, tag or commit; by default the latest
    network_prefix: str | None = None  # text before each source, in place of the family's own
    network_prompt: str | None = None  # of a decoder-only network, with {source}, {target}, {text}
    network_chat: bool | None = None  # ask through its chat template; by default if it has one
    network_examples: int | None = None  # near examples in its input; by default 3 in a prompt
    # Training settles the next two. Where it has not, they stand for `edit`, and for no more help.
    network_example_method: str | None = None  # finds examples; `coverage` in a prompt, else `edit`
    # The parts are `hints`, `terms`, `draft`, `voice` and `clauses`.
    network_help: list[str] | None = None  # what else a prompt shows; by default all that applies
    network_features: list[str] = field(default_factory=list)  # the modules that it is trained with
    network_stored: bool = False  # keep the whole network in the checkpoint
    network_beam: int = 4  # the width of the network's beam search
    network_precision: str = "auto"  # `float32`, `bfloat16`, or `auto` for the faster of the two
    network_alone: bool = False  # a baseline: its own beam search, with no help from the memory
    datastore: bool = True  # keep the decoder's states for the memory, as in kNN-MT
    finetune: FinetuneConfig = field(default_factory=FinetuneConfig)  # how the network is trained
    scratch: ScratchConfig = field(default_factory=ScratchConfig)  # a new network's settings

    def __post_init__(self) -> None:
        require_at_least(1, network_beam=self.network_beam)
        require_at_least(0, network_examples=self.network_examples or 0)
        if self.network_prompt is not None and "{text}" not in self.network_prompt:
            raise EbmtError("network_prompt must have {text} where the source goes")
        require_choice("network_example_method", self.network_example_method or "edit", METHODS)
        for name in self.network_help or ():
            require_choice("network_help", name, _HELP)
        require_choice("network_precision", self.network_precision, PRECISIONS)
        for name in self.network_features:
            require_choice("network_features", name, MODULES)
        if (self.is_scratch or self.network_features) and not self.finetune.is_wanted:
            raise EbmtError("a new network or new features must be trained; give finetune.steps")
        if self.is_scratch and self.finetune.method == "lora":
            raise EbmtError("LoRA adapts a pretrained network; network=scratch has random weights")

    @property
    def is_scratch(self) -> bool:
        """Whether the network is a new one, and not pretrained."""
        return self.network == "scratch"

    @property
    def learns_synthetic(self) -> bool:
        """Whether `data.synthetic` is of any use."""
        return self.finetune.is_wanted

    def examples_for(self, network: Network) -> int:
        """Says how many near examples the input of this network shows."""
        if self.network_examples is not None:
            return self.network_examples
        if network.is_prompted and not self.network_alone:
            return _PROMPTED_EXAMPLES
        if "examples" in self.network_features:
            return 1
        return 0

    def settle(self, model: Any, tokenizer: Any) -> None:
        """Refuses keys that this network cannot follow, and fills in those that depend on it."""
        has_encoder = model.config.is_encoder_decoder
        if self.network_example_method is None:
            self.network_example_method = "edit" if has_encoder else "coverage"
        if has_encoder:
            if self.network_prompt or self.network_chat or self.network_help:
                raise EbmtError(
                    "network_prompt, network_chat and network_help are for decoder-only networks"
                )
            if self.network_examples and not self.finetune.is_wanted:
                raise EbmtError(
                    "this network must learn to read network_examples; give finetune.steps too"
                )
        else:
            if self.network_features:
                raise EbmtError("network_features needs a network with an encoder")
            if self.network_chat is None:
                self.network_chat = bool(tokenizer.chat_template)
        if self.network_help is None:
            is_helped = not has_encoder and not self.network_alone
            self.network_help = self._help_in_prompt() if is_helped else []

    def _help_in_prompt(self) -> list[str]:
        """Gives the kinds of help that the prompt has a place for, such as {terms}."""
        if self.network_prompt:
            template = self.network_prompt
        elif self.network_chat:
            template = DEFAULT_TEMPLATE
        else:
            return []
        return [name for name in _HELP if "{" + name + "}" in template]


def pinned_network(config: NetworkConfig, text: TextConfig) -> Pinned:
    """Gives the network that the config names, or else the best to be had for these languages.

    The result is *pinned*: it names one exact revision, so that a checkpoint always opens the same.
    """
    if config.network != "auto":
        return Pinned.of(config.network, config.network_revision)
    *preferred, last_resort = default_networks(text.source.code, text.target.code)
    for name in preferred:
        try:
            return Pinned.of(name)
        except EbmtError as error:
            logger.warning("%s; trying the next best", error)
    return Pinned.of(last_resort)
