defaults:
  - train_schema
  - command
  - model: hybrid
  - data: tatoeba
  - _self_
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
