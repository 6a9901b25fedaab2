# @package _global_
# Japanese to Chinese with no voice, with F1, and with F1 and F2. Needs GiNZA, or data.parses.
defaults:
  - override /model: hiero_paper

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: >-
        {voice:{mode:'off'}},
        {voice:{classifier:{features:f1}}},
        {voice:{classifier:{features:'f1+f2'}}}
