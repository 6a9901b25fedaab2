# A job that runs out of time goes back into the queue, and then on from its last cached stage.
defaults:
  - submitit_slurm

max_num_timeout: 10
