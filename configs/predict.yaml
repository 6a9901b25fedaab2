defaults:
  - predict_schema
  - command
  - model: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
  - _self_
