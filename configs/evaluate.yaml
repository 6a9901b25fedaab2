defaults:
  - evaluate_schema
  - command
  - data: tatoeba
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
  - _self_
