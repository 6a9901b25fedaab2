"""Bridges to neural MT. They work on transformers' models, and import it only to open one."""

from ebmt_torch.models.features.attention import CollocationBias
from ebmt_torch.models.features.networks import add_features, load_network
from ebmt_torch.neural.augmentation import augment
from ebmt_torch.neural.collocation_loss import CollocationLoss
from ebmt_torch.neural.drafts import held_out_drafts
from ebmt_torch.neural.features import FeatureCollator
from ebmt_torch.neural.guidance import ExampleLogitsProcessor
from ebmt_torch.neural.reranking import Reranker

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
]
