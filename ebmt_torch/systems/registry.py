"""The systems that `model=` can name."""

from typing import Any

import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.systems.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.systems.clause_finder import ClauseConfig
from ebmt_torch.systems.clauses import ClauseTagger
from ebmt_torch.systems.collocations import CollocationFinder, CollocationFinderConfig
from ebmt_torch.systems.hiero import HieroConfig, HieroTranslator
from ebmt_torch.systems.hybrid import HybridConfig, HybridTranslator
from ebmt_torch.systems.tagger import ColumnTagger, TaggerConfig
from ebmt_torch.systems.transducer import TransducerConfig, TransducerTranslator
from ebmt_torch.systems.translator import Translator
from ebmt_torch.systems.tree import TreeConfig, TreeTranslator
from ebmt_torch.systems.voice import VoiceConfig, VoiceTagger
from ebmt_torch.systems.word import WordConfig, WordTranslator
from ebmt_torch.text.bitext import TextConfig

System = Translator | TextAligner | CollocationFinder | VoiceTagger | ClauseTagger | ColumnTagger

SYSTEMS: dict[str, tuple[type[Any], type[Any]]] = {
    "word": (WordConfig, WordTranslator),
    "tree": (TreeConfig, TreeTranslator),
    "hiero": (HieroConfig, HieroTranslator),
    "transducer": (TransducerConfig, TransducerTranslator),
    "hybrid": (HybridConfig, HybridTranslator),
    "aligner": (TextAlignerConfig, TextAligner),
    "collocations": (CollocationFinderConfig, CollocationFinder),
    "voice": (VoiceConfig, VoiceTagger),
    "clauses": (ClauseConfig, ClauseTagger),
    "tagger": (TaggerConfig, ColumnTagger),
}


def choose_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise EbmtError(f"device={name} is not available here; use device=cpu or auto") from None
    return device


def build(config: Any, text: TextConfig, device: torch.device) -> System:
    """An untrained system, for one of the config classes in SYSTEMS."""
    with device:
        system: System = SYSTEMS[config.name][1](config, text)
    return system
