# @package _global_
# A grid over the language model and the rules, two jobs at a time.
defaults:
  - override /hydra/launcher: joblib

hydra:
  mode: MULTIRUN
  launcher: {n_jobs: 2}
  sweeper:
    params:
      model.lm.order: 3,5
      model.rules.per_source: 10,20
