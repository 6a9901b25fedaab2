# @package _global_
# The published clause tagger, without and with its boundary repairs.
defaults:
  - override /model: clauses_paper

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: >-
        {repair:false},
        {repair:true}
