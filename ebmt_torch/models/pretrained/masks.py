"""Attention that always takes its mask.

To see if a mask can be left out, transformers reads it from the device, twice or more in each step.
A batch nearly always has padding, so that wait gains nothing.
"""

from typing import Any

_NAME = "sdpa_with_mask"


def always_mask(model: Any) -> None:
    from transformers import AttentionInterface, AttentionMaskInterface, PreTrainedModel

    usual = AttentionMaskInterface()["sdpa"]

    def mask(*arguments: Any, **options: Any) -> Any:
        options |= {"allow_is_causal_skip": False, "allow_is_bidirectional_skip": False}
        return usual(*arguments, **options)

    AttentionInterface.register(_NAME, AttentionInterface()["sdpa"])
    AttentionMaskInterface.register(_NAME, mask)
    for part in model.modules():  # T5's encoder and decoder have their own copies of the config
        if isinstance(part, PreTrainedModel) and part.config._attn_implementation == "sdpa":
            part.set_attn_implementation(_NAME)
