# @package _global_
# Chinese to English without and with the head transducers. The paper gives no BLEU.
# Few sentences have a relative clause, so use data.folds, and report with by=clause.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: hiero,transducer
