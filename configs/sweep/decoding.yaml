# @package _global_
# Optuna searches the decoding settings. Run the same command again to add trials to the study.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: maximize
    study_name: decoding
    storage: sqlite:///${checkpoint}/study.db
    n_trials: 20
    n_jobs: 1
    params:
      model.search.beam: range(2, 30)
      model.search.pop_limit: range(5, 60)
      model.search.threshold: interval(4, 14)
      model.candidates: range(10, 150, 10)
