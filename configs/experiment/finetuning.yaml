# @package _global_
# A pretrained network with its own beam search, fine-tuned in each way for the same time.
defaults:
  - override /model: network_finetuned

rows:
  plain: {model: {network_examples: 0}}
  examples: {model: {network_examples: 1}}
  lora: {model: {network_examples: 0, finetune: {method: lora}}}
  lora_examples: {model: {network_examples: 1, finetune: {method: lora}}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: plain,examples,lora,lora_examples
