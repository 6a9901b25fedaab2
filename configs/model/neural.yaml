# A pretrained network, guided by the hybrid. The candidates of both are then ranked together.
defaults:
  - hybrid
  - _self_

name: neural
components:
  [lm, rules, collocations, chart, voice, clauses, trees, neighbours, examples, joint, known_words, dates, negation, word_parts, accounting, faithfulness, network]

candidates: 50
