# @package _global_
# Japanese to Chinese with no voice, with the paper's rule features, and with our voice words too.
# It needs no parser. The effects are small, so use data.folds, and report with by=voice.
defaults:
  - override /model: hiero

rows:
  baseline:
    model: {voice: {mode: "off"}}
  rule_features:
    model: {voice: {mode: hard, words: false}}
  voice_words:
    model: {}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: baseline,rule_features,voice_words
