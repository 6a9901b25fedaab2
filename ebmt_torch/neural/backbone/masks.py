"""Attention that always takes its mask.

To see if a mask can be left out, transformers reads it from the device, twice or more in each step.
A batch nearly always has padding, so that wait gains nothing.
"""

from typing import Any

_NAME = "sdpa_with_mask"


def always_mask(model: Any) -> None:
    """Switch the model from torch's attention (sdpa) to the same with a mask at all times."""
    from transformers import AttentionInterface, AttentionMaskInterface, PreTrainedModel
    from transformers.integrations.sdpa_attention import sdpa_attention_forward
    from transformers.masking_utils import sdpa_mask

    def mask(*arguments: Any, **options: Any) -> Any:
        options |= {"allow_is_causal_skip": False, "allow_is_bidirectional_skip": False}
        return sdpa_mask(*arguments, **options)

    AttentionInterface.register(_NAME, sdpa_attention_forward)
    AttentionMaskInterface.register(_NAME, mask)
    for part in model.modules():  # T5's encoder and decoder have their own copies of the config
        if isinstance(part, PreTrainedModel) and part.config._attn_implementation == "sdpa":
            part.set_attn_implementation(_NAME)
