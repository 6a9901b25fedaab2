# @package _global_
# The tree system without collocations, and with eq. 15. Needs spaCy, or data.parses.
defaults:
  - override /model: tree

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: >-
        {translation_selection:false,collocate_lexicon:false},
        {collocate_lexicon:false}
