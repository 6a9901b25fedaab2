# @package _global_
# Ever larger shares of the corpus. `ebmt report plot=curve.pdf` draws the curve.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.share: 0.01,0.03,0.1,0.3,1.0
