# @package _global_
# The hybrid, a plain network from scratch, and the two joined.
# On a corpus so large that the default swaps no words, the network is trained only once.
defaults:
  - override /model: transformer

rows:
  hybrid: {model: {minus: [network]}}
  network: {model: {network_alone: true, scratch: {swaps: 0.0}}}
  joined: {}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: hybrid,network,joined
