defaults:
  - train_schema
  - command
  - model: hybrid
  - data: tatoeba
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
  - _self_
