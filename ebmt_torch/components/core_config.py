"""The settings of a translator that belong to no component.

A translator is a list of components, and a *preset* is a named group of settings with such a list.
The search scores translations by weighted features, and its best *candidates* are then ranked again
with more features. The *memory* is the stored sentence pairs.
"""

from dataclasses import dataclass, field

from ebmt_torch.errors import require_at_least
from ebmt_torch.models.alignment.aligner import AlignerConfig
from ebmt_torch.models.pretrained.encoder import EncoderConfig
from ebmt_torch.search.intersect import SearchConfig


@dataclass
class CoreConfig(EncoderConfig):
    """The keys under `model.` that every translator has."""

    name: str = "custom"  # of the preset
    components: list[str] = field(default_factory=list)  # the translator's components, by name
    plus: list[str] = field(default_factory=list)  # added to `components`
    minus: list[str] = field(default_factory=list)  # and taken out of it
    aligner: AlignerConfig = field(default_factory=AlignerConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    two_passes: bool = False  # whether the search has weights of its own
    candidates: int = 100  # the translations of a sentence that are ranked again after the search
    exact_match: bool = True  # whether an input that the memory has gets its stored translation
    batch_tokens: int = 2000  # input tokens in a batch of translation, which bounds its memory
    fill_gpu: bool = True  # on a GPU, make batches as much larger as its free memory allows
    preset_weights: dict[str, float] = field(default_factory=dict)  # these overrule components'
    weights: dict[str, float] = field(default_factory=dict)  # and these overrule all
    default_weights: bool = True  # if false, features missing from `weights` start at 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(1, candidates=self.candidates, batch_tokens=self.batch_tokens)
