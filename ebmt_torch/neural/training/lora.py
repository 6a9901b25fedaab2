"""Low-rank adapters (LoRA; Hu et al., 2022), through the library peft.

An adapter adds the product of two thin matrices to a frozen weight matrix. Only those two are
trained, and their inner size is the adapter's *rank*.
"""

from typing import Any

from ebmt_torch.models.pretrained.hub import import_peft


def with_adapters(model: Any, rank: int) -> Any:
    """Freeze `model`, and put an adapter beside each of its linear layers but the output.

    `merge_and_unload` of the result adds them into the weights, where they cost no time.
    """
    peft = import_peft()
    # GPT-2 keeps its matrices transposed.
    is_transposed = any(type(module).__name__ == "Conv1D" for module in model.modules())
    config = peft.LoraConfig(
        r=rank, lora_alpha=2 * rank, target_modules="all-linear", fan_in_fan_out=is_transposed
    )
    return peft.get_peft_model(model, config)
