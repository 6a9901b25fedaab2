"""The models that come with the package, and so need neither training nor a download."""

from typing import Any

import torch

from ebmt_torch.components.voice.tagger import VoiceTagger
from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.systems.predictors.clauses import ClauseTagger
from ebmt_torch.systems.registry import build, preset_config
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig

# The source and target language of each. "und" is the code for an undetermined language.
_LANGUAGES = {"voice": ("ja", "zh"), "clauses": ("zh", "und")}


def require_shipped(name: str) -> None:
    if name not in _LANGUAGES:
        raise EbmtError(f"only voice and clauses ship with the package; train {name!r} first")


def shipped_model(config: Any, device: str | torch.device) -> VoiceTagger | ClauseTagger:
    """Builds the model of this config, with the weights that come with the package."""
    require_shipped(config.name)
    if not config.suits_shipped:
        raise EbmtError(f"the shipped {config.name} model has other settings; train one with these")
    source, target = _LANGUAGES[config.name]
    text = TextConfig(LanguageConfig(source), LanguageConfig(target))
    model = build(config, text, choose_device(device))
    assert isinstance(model, VoiceTagger | ClauseTagger)
    model.use_shipped()
    return model.eval()


def pretrained(name: str, device: str | torch.device = "auto") -> VoiceTagger | ClauseTagger:
    """Gives one of the two models that come with the package.

    `clauses` finds the relative clauses of Chinese. `voice` says whether each Japanese predicate is
    passive, potential or other. docs/paper-clauses.md and docs/paper-voice.md give their papers.

    The Chinese below means "The book that I bought yesterday is very interesting". The Japanese
    means "I was rained on, and was in trouble".

    >>> pretrained("clauses").predict(["我昨天买的书很有意思。"])
    ['[我昨天买的书]很有意思。']
    >>> predicates = pretrained("voice").predicates(["雨に降られて困った。"])[0]
    >>> [(predicate.text, predicate.voice) for predicate in predicates]
    [('降られて', 'passive'), ('困った', 'other')]
    """
    require_shipped(name)
    return shipped_model(preset_config(name), device)
