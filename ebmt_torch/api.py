"""The public names, which the package hands on. Importing this registers all our components."""

from ebmt_torch import neural
from ebmt_torch.checkpoint.folder import load
from ebmt_torch.checkpoint.replacing import save
from ebmt_torch.components import roles
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs, Uses, UsesAll
from ebmt_torch.components.registry import register
from ebmt_torch.components.voice.classifier import VoiceClassifier
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import register_measure
from ebmt_torch.experiments.report import report
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.models.alignment.aligner import Aligner, AlignerConfig
from ebmt_torch.models.collocations.mwa import CollocationConfig
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.models.lattice.lattice import Lattice
from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.ops.edit import edit_distance
from ebmt_torch.ops.fusing import compile_kernels
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.example_index import ExampleIndex
from ebmt_torch.retrieval.memory import ExampleMemory
from ebmt_torch.systems.shipped import pretrained
from ebmt_torch.systems.translator import Translator
from ebmt_torch.training.finetuning import expected_bleu_loss
from ebmt_torch.training.train import train

__all__ = [
    "CRF",
    "Aligner",
    "AlignerConfig",
    "CollocationConfig",
    "CollocationModel",
    "Component",
    "EbmtError",
    "ExampleIndex",
    "ExampleMemory",
    "Lattice",
    "Needs",
    "NgramModel",
    "Ragged",
    "Translation",
    "Translator",
    "Uses",
    "UsesAll",
    "VoiceClassifier",
    "compile_kernels",
    "edit_distance",
    "expected_bleu_loss",
    "load",
    "neural",
    "pretrained",
    "register",
    "register_measure",
    "report",
    "roles",
    "save",
    "train",
]
