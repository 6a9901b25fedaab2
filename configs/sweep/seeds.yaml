# @package _global_
# Three seeds as Slurm jobs with a GPU each. `hydra/launcher=submitit_local` runs them here.
defaults:
  - override /hydra/launcher: slurm_requeued

hydra:
  mode: MULTIRUN
  launcher: {timeout_min: 120, gpus_per_node: 1, mem_gb: 16}
  sweeper:
    params:
      seed: 0,1,2
