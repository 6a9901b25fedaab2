# @package _global_
# The word-based system, step by step: each job turns on one more switch.
# The paper's figures are BLEU on IWSLT 2008, with seven references.
defaults:
  - override /model: word

rows:
  baseline:
    paper: 32.59
    model: {example_selection: false, translation_selection: false, collocate_correction: false, ranking: false, collocate_lexicon: false}
  example_selection:
    paper: 33.54
    model: {translation_selection: false, collocate_correction: false, ranking: false, collocate_lexicon: false}
  translation_selection:
    paper: 36.27
    model: {collocate_correction: false, ranking: false, collocate_lexicon: false}
  collocate_correction:
    paper: 37.47
    model: {ranking: false, collocate_lexicon: false}
  ranking:
    paper: 39.07
    model: {collocate_lexicon: false}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: baseline,example_selection,translation_selection,collocate_correction,ranking
