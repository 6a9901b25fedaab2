# @package _global_
# A network from scratch with its own beam search: plain, and then with each idea of the hybrid.
# A module is added to the trained plain network, so those rows share that stage.
# For Japanese or Chinese input, also ask for label=voice or label=clauses.
defaults:
  - override /model: transformer

model: {network_alone: true, scratch: {swaps: 0.0}}

rows:
  plain: {}
  swaps: {model: {scratch: {swaps: 2.0}}}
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
      label: plain,swaps,prior,lexicon,examples,collocations
