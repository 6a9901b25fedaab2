"""Example-based and statistical machine translation as batched, differentiable PyTorch."""

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.aligner import Aligner, AlignerConfig
from ebmt_torch.models.collocations import CollocationModel
from ebmt_torch.models.crf import CRF
from ebmt_torch.models.mwa import CollocationConfig
from ebmt_torch.models.ngram import NgramModel
from ebmt_torch.models.voice import VoiceClassifier
from ebmt_torch.ops.edit import edit_distance
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.nbest import Translation
from ebmt_torch.training.checkpoint import load, save
from ebmt_torch.training.finetuning import expected_bleu_loss

__all__ = [
    "CRF",
    "Aligner",
    "AlignerConfig",
    "CollocationConfig",
    "CollocationModel",
    "EbmtError",
    "NgramModel",
    "Ragged",
    "Translation",
    "Translator",
    "VoiceClassifier",
    "edit_distance",
    "expected_bleu_loss",
    "load",
    "save",
]
