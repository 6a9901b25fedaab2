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

hydra:
  sweep: {dir: "${oc.select:checkpoint,multirun}", subdir: .}
  callbacks:
    sweep: {_target_: ebmt_torch.cli.sweeps.SweepStart}
