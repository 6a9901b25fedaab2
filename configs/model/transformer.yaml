# A small Transformer, trained from scratch, and then joined to the hybrid as in model=neural.
# Its budget suits one core of a CPU; see transformer_gpu.
defaults:
  - neural
  - _self_

name: transformer
network: scratch
candidates: 20
network_beam: 8
datastore: false
scratch: {feed_forward: 2}
finetune:
  steps: 14000
  epochs: 80
  optimizer: muon
  learning_rate: 0.006
  weight_decay: 0.25
  batch_tokens: 5120
  label_smoothing: 0.1
  patience: 0  # the last weights translate best, even where dev was likelier before
