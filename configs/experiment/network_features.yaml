# @package _global_
# A network from scratch with its own beam search: plain, and then with each feature module.
# For Japanese or Chinese input, also ask for label=voice or label=clauses.
defaults:
  - override /model: transformer

# Modules cannot be trained packed, so no row is. That is slower, so the network is a small one.
model:
  network_alone: true
  scratch: {width: 128, layers: 2, dropout: 0.1, subwords: 3000, feed_forward: 4, packed: false}
  finetune: {steps: 4000, epochs: 7, learning_rate: 0.007, weight_decay: 0.1, batch_tokens: 1800, patience: 10}

rows:
  plain: {model: {network_features: []}}
  prior: {model: {network_features: [prior]}}
  lexicon: {model: {network_features: [lexicon, alignment]}}
  examples: {model: {network_features: [examples]}}
  collocations: {model: {network_features: [collocations]}}
  voice: {model: {network_features: [voice]}}
  clauses: {model: {network_features: [clauses]}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: plain,prior,lexicon,examples,collocations
