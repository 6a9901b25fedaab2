# @package _global_
# The voice classifier with F1, and with F1 and F2. Needs GiNZA, or data.parses.
# The paper's figures are accuracies on 1,500 sentences of its own.
defaults:
  - override /model: voice

rows:
  F1:
    paper: 93.93
    model: {parser: ginza, features: f1}
  F1+F2:
    paper: 98.47
    model: {parser: ginza, features: f1+f2}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: F1,F1+F2
