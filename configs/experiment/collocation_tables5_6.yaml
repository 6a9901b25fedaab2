# @package _global_
# The tree system without collocations, and with eq. 15. Needs spaCy, or data.parses.
# The paper's figures are BLEU on IWSLT 2008, with seven references.
defaults:
  - override /model: tree

rows:
  trees:
    paper: 40.44
    model: {translation_selection: false, collocate_lexicon: false}
  translation_selection:
    paper: 42.26
    model: {collocate_lexicon: false}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: trees,translation_selection
