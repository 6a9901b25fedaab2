# @package _global_
# The hybrid, a network from scratch, and the two joined. The network is trained once.
defaults:
  - override /model: transformer

rows:
  hybrid: {model: {minus: [network]}}
  network: {model: {network_alone: true}}
  joined: {}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: hybrid,network,joined
