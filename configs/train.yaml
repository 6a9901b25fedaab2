defaults:
  - train_schema
  - command
  - model: word
  - data: tatoeba
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
  - _self_
