# @package _global_
# A network from scratch with its own beam search: plain, and then with each feature module.
# For Japanese or Chinese input, also ask for label=voice or label=clauses.
defaults:
  - override /model: transformer

model:
  network_alone: true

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
