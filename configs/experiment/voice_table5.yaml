# @package _global_
# The voice classifier with F1, and with F1 and F2. Needs GiNZA, or data.parses.
defaults:
  - override /model: voice

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: >-
        {parser:ginza,features:f1},
        {parser:ginza,features:'f1+f2'}
