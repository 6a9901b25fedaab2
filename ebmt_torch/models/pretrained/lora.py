"""Low-rank adapters (Hu et al., 2022), through peft."""

from typing import Any

from ebmt_torch.errors import EbmtError


def with_adapters(model: Any, rank: int) -> Any:
    """Freeze `model`, and put an adapter beside each of its linear layers but the output.

    `merge_and_unload` of the result adds them into the weights, where they cost no time.
    """
    try:
        import peft
    except ImportError:
        raise EbmtError("LoRA needs `pip install 'ebmt-torch[neural]'`") from None
    # GPT-2 keeps its matrices transposed.
    is_transposed = any(type(x).__name__ == "Conv1D" for x in model.modules())
    config = peft.LoraConfig(
        r=rank, lora_alpha=2 * rank, target_modules="all-linear", fan_in_fan_out=is_transposed
    )
    # The feature modules are new, so they learn whole.
    features = model._modules.pop("ebmt_features", None)
    adapted = peft.get_peft_model(model, config)
    if features is not None:
        model.ebmt_features = features
    return adapted
