# A baseline: plain fine-tuning of the pretrained network on the corpus.
defaults:
  - network_alone
  - _self_

finetune: {minutes: 20}
