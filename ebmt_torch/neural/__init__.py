"""Bridges to neural MT. They work on transformers' models, but do not import it."""

from ebmt_torch.neural.attention import CollocationBias
from ebmt_torch.neural.augmentation import augment
from ebmt_torch.neural.collocation_loss import CollocationLoss
from ebmt_torch.neural.features import FeatureCollator
from ebmt_torch.neural.guidance import ExampleLogitsProcessor
from ebmt_torch.neural.reranking import Reranker

__all__ = [
    "CollocationBias",
    "CollocationLoss",
    "ExampleLogitsProcessor",
    "FeatureCollator",
    "Reranker",
    "augment",
]
