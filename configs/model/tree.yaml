# The tree-based, "semi-structured" system of Liu, Li, Liu and Wang (2012), §4.3.
defaults:
  - /schema/model@_here_: translator
  - _self_

name: tree
components: [lm, rules, collocations, chart, trees, faithfulness]

rules: {max_gaps: 0}  # phrases are the back-off
max_span: ${.rules.max_phrase}
