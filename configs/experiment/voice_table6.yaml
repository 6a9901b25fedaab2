# @package _global_
# Japanese to Chinese with no voice, with F1, and with F1 and F2. Needs GiNZA, or data.parses.
# The paper's figures are BLEU on its passive, potential and other sentences; report with by=voice.
defaults:
  - override /model: hiero_paper

rows:
  baseline:
    paper: 42.60 / 41.50 / 39.58
    model: {voice: {mode: "off"}}
  F1:
    paper: 42.13 / 41.56 / 39.43
    model: {voice: {classifier: {features: f1}}}
  F1+F2:
    paper: 42.69 / 42.01 / 39.71
    model: {voice: {classifier: {features: f1+f2}}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: baseline,F1,F1+F2
