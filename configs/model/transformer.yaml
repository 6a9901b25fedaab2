# A small Transformer, trained from scratch with the hybrid's features, and then joined to it as in
# model=neural. This size suits a CPU; see transformer_gpu.
defaults:
  - neural
  - _self_

name: transformer
network: scratch
network_features: [prior, lexicon, alignment]
candidates: 20
datastore: false
scratch: {width: 128, layers: 2, dropout: 0.1, subwords: 3000}
finetune:
  steps: 4000
  epochs: 7  # with the prior, a network that sees a small corpus more often only learns it by heart
  optimizer: muon
  learning_rate: 0.007
  weight_decay: 0.1
  batch_tokens: 1800
  label_smoothing: 0.1
  patience: 10  # most is gained as the learning rate falls, so it never stops early
