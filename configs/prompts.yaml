defaults:
  - prompts_schema
  - command
  - override hydra/job_logging: none
  - override hydra/hydra_logging: stderr
  - _self_
