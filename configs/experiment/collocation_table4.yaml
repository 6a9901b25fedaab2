# @package _global_
# The word-based system, rung by rung: each job turns on one more switch.
defaults:
  - override /model: word

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: >-
        {example_selection:false,translation_selection:false,collocate_correction:false,ranking:false,collocate_lexicon:false},
        {translation_selection:false,collocate_correction:false,ranking:false,collocate_lexicon:false},
        {collocate_correction:false,ranking:false,collocate_lexicon:false},
        {ranking:false,collocate_lexicon:false},
        {collocate_lexicon:false}
