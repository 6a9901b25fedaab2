"""The settings of the `network` component, and which network they name."""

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
    network_revision: str | None = None
    network_prefix: str | None = None  # before each source, in place of the family's own
    network_prompt: str | None = None  # of a decoder-only network, with {source}, {target}, {text}
    network_chat: bool | None = None  # use its chat template; training settles it, if there is one
    network_examples: int | None = None  # near examples in its input; by default 3 in a prompt
    # Training settles the next two. Where it has not, they stand for `edit`, and for no more help.
    network_example_method: str | None = None  # by default `coverage` in a prompt, or else `edit`
    network_help: list[str] | None = None  # what else a chat shows; by default all that applies
    network_features: list[str] = field(default_factory=list)  # the modules that it is trained with
    network_stored: bool = False  # keep the whole network in the checkpoint
    network_beam: int = 4
    network_precision: str = "auto"
    network_alone: bool = False  # a baseline: its own beam search, with no help from the memory
    datastore: bool = True  # keep the decoder's states for the memory
    finetune: FinetuneConfig = field(default_factory=FinetuneConfig)
    scratch: ScratchConfig = field(default_factory=ScratchConfig)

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
        return self.network == "scratch"

    @property
    def learns_synthetic(self) -> bool:
        """Whether `data.synthetic` is of any use."""
        return self.finetune.is_wanted

    def examples_for(self, network: Network) -> int:
        """How many near examples its input shows."""
        usual = _PROMPTED_EXAMPLES if network.is_prompted and not self.network_alone else 0
        usual = usual or int("examples" in self.network_features)
        return usual if self.network_examples is None else self.network_examples

    def settle(self, model: Any, tokenizer: Any) -> None:
        """Refuse keys that this network cannot follow, and fix how it is asked."""
        is_helped = not model.config.is_encoder_decoder and not self.network_alone
        if self.network_example_method is None:
            self.network_example_method = "edit" if model.config.is_encoder_decoder else "coverage"
        if model.config.is_encoder_decoder:
            if self.network_prompt or self.network_chat or self.network_help:
                raise EbmtError(
                    "network_prompt, network_chat and network_help are for decoder-only networks"
                )
            if self.network_examples and not self.finetune.is_wanted:
                raise EbmtError(
                    "this network must learn to read network_examples; give finetune.steps too"
                )
        elif self.network_features:
            raise EbmtError("network_features needs a network with an encoder")
        elif self.network_chat is None:
            self.network_chat = bool(tokenizer.chat_template)
        if self.network_help is None:
            template = self.network_prompt or (DEFAULT_TEMPLATE if self.network_chat else "")
            self.network_help = [x for x in _HELP if is_helped and f"{{{x}}}" in template]


def pinned_network(config: NetworkConfig, text: TextConfig) -> Pinned:
    """The one that the config names, or else the best that can be had for these languages."""
    if config.network != "auto":
        return Pinned.of(config.network, config.network_revision)
    *better, last = default_networks(text.source.code, text.target.code)
    for name in better:
        try:
            return Pinned.of(name)
        except EbmtError as error:
            logger.warning("%s; trying the next best", error)
    return Pinned.of(last)
