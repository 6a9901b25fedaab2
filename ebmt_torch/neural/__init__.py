"""All that has to do with neural MT. It imports transformers only to open a network.

Importing it registers the component `network`, as a user's plugin would.
"""

from ebmt_torch.neural import component  # noqa: F401
from ebmt_torch.neural.modules.attaching import add_features
from ebmt_torch.neural.modules.collocation_bias import CollocationBias
from ebmt_torch.neural.modules.loading import load_network
from ebmt_torch.neural.tools.augmentation import augment
from ebmt_torch.neural.tools.collator import FeatureCollator
from ebmt_torch.neural.tools.collocation_loss import CollocationLoss
from ebmt_torch.neural.tools.held_out import held_out_drafts
from ebmt_torch.neural.tools.logits_processor import ExampleLogitsProcessor
from ebmt_torch.neural.tools.prompts import prompts
from ebmt_torch.neural.tools.reranking import Reranker

__all__ = [
    "CollocationBias",
    "CollocationLoss",
    "ExampleLogitsProcessor",
    "FeatureCollator",
    "Reranker",
    "add_features",
    "augment",
    "held_out_drafts",
    "load_network",
    "prompts",
]
