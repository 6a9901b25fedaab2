# @package _global_
# The published clause tagger, without and with its boundary repairs.
# The paper's figures are span F on 260 units of its own.
defaults:
  - override /model: clauses_paper

rows:
  mixed:
    paper: 72.0
    model: {repair: false}
  repaired:
    paper: 76.8
    model: {repair: true}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: mixed,repaired
