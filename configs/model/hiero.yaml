# Hierarchical phrase-based translation (Chiang, 2007), with voice for Japanese input.
defaults:
  - /schema/model@_here_: translator
  - _self_

name: hiero
components: [lm, rules, collocations, chart, voice, faithfulness]

translation_selection: false
collocate_lexicon: false
